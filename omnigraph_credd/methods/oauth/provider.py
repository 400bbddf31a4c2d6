"""One provider's endpoints, spoken to as one client."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote_plus

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import DEADLINE, Network
from omnigraph_credd.methods.binding import for_its_issuer
from omnigraph_credd.methods.oauth import tokens
from omnigraph_credd.methods.oauth.client import Introduction, Proof
from omnigraph_credd.methods.oauth.discovery import discover
from omnigraph_credd.methods.oauth.provider_settings import ProviderSettings, kind_stored
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError, with_retry_after

# Hanging up on a slow answer would lose the refresh token that the provider has just rotated.
_GRANT_SECONDS = 60
_SECRET_FIELDS = ("refresh_token", "token", "code", "code_verifier", "device_code")


class HalfAnswer(Exception):
    """A refresh that brought no usable token. `entry` has the refresh token to keep."""

    def __init__(self, entry: Entry, error: CredError) -> None:
        self.entry = entry
        self.error = error


@dataclass(frozen=True, slots=True)
class Provider:
    terms: ProviderSettings
    proof: Proof
    network: Network
    clock: Clock

    @classmethod
    async def find(cls, settings: OAuth, proof: Proof, network: Network, clock: Clock) -> Provider:
        metadata = await discover(settings.issuer, network)
        return cls(ProviderSettings.of(settings, metadata), proof, network, clock)

    def with_audience(self, server: Endpoint) -> Provider:
        """If none is set, a provider that takes an audience is asked for the server's URL."""
        terms = self.terms
        if terms.settings.audience or not terms.row.takes_audience:
            return self
        settings = replace(terms.settings, audience=str(server))
        return replace(self, terms=replace(terms, settings=settings))

    def endpoint(self, name: str) -> str:
        url = getattr(self.terms.metadata, name)
        if url:
            return str(url)
        raise CredError(
            "remote_error",
            f"{self.terms.settings.issuer} has no {name}",
            "check --issuer; a CI system's or a cluster's token comes from a source, not a login",
        )

    async def ask(self, url: str, form: Mapping[str, str]) -> tuple[int, dict[str, Any]]:
        """Raises `OAuthError` for such an answer, under any status."""
        *first_tries, last_try = self.proof.introductions(self.terms)
        for introduction in first_tries:
            try:
                return await self._ask_as(introduction, url, form)
            except OAuthError as refusal:
                if not refusal.is_about_client:
                    raise
        return await self._ask_as(last_try, url, form)

    async def post(self, url: str, form: Mapping[str, str]) -> dict[str, Any]:
        """As `ask`, but any other failure is an outage."""
        return successful(*await self.ask(url, form))

    async def redeem(self, form: Mapping[str, str], binding: Entry) -> Entry:
        """Trade a new grant for tokens."""
        now = self.clock.wall()
        body = await self.post(self.endpoint("token_endpoint"), {**form, **self.terms.resource})
        renewable = tokens.with_refresh_token(body, binding)
        return tokens.with_token(body, self.terms.send, renewable, now)

    async def refresh(self, old: Entry) -> Entry:
        now, terms = self.clock.wall(), self.terms
        form = {
            "grant_type": "refresh_token",
            "refresh_token": self._disclose(old.refresh_token, old),
        }
        form |= terms.refresh_scope | terms.resource
        try:
            body = await self.post(self.endpoint("token_endpoint"), form)
        except OAuthError as refusal:
            if refusal.is_oauth:
                raise
            raise with_retry_after(_outage(refusal.said), refusal.retry_after) from None
        rotated = tokens.with_refresh_token(body, old)
        try:
            return tokens.with_token(body, terms.settings.send or kind_stored(old), rotated, now)
        except CredError as error:
            raise HalfAnswer(rotated, error) from None

    def binding(self, endpoint: Endpoint) -> Entry:
        """An entry with no tokens yet, bound to this issuer and client."""
        settings = self.terms.settings
        return Entry(endpoint=str(endpoint), issuer=settings.issuer, client_id=settings.client_id)

    async def revoke(self, entry: Entry) -> bool:
        """Whether the provider has a way to revoke (RFC 7009). It has none for an ID token."""
        url = self.terms.metadata.revocation_endpoint
        kind = "refresh_token" if entry.refresh_token else kind_stored(entry)
        if not url or kind == "id_token":
            return False
        token = self._disclose(entry.refresh_token or entry.token, entry)
        try:
            await self.post(url, {"token": token, "token_type_hint": kind})
        except OAuthError as refusal:
            raise refusal.as_failure(self.terms) from None
        return True

    def _disclose(self, token: Secret | None, login: Entry) -> str:
        return for_its_issuer(token, login).disclose(self.terms.issuer) if token else ""

    async def _ask_as(
        self, client: Introduction, url: str, form: Mapping[str, str]
    ) -> tuple[int, dict[str, Any]]:
        seconds = _GRANT_SECONDS if "refresh_token" in form else DEADLINE
        answer = await self.network.request(
            url, {**form, **client.form}, basic=client.basic, seconds=seconds
        )
        body = answer.json()
        refusal = OAuthError.read(answer.status, body, self._secrets_in(client, form))
        if refusal:
            refusal.retry_after = answer.retry_after
            raise refusal
        if answer.status != 200 and answer.retry_after:
            raise with_retry_after(_outage(f"HTTP {answer.status}"), answer.retry_after)
        return answer.status, body

    def _secrets_in(self, client: Introduction, form: Mapping[str, str]) -> Iterator[str]:
        """In each form in which an error might quote them."""
        if client.basic:
            yield client.basic
        proof = [self.proof.shown.disclose(self.terms.issuer)] if self.proof.shown else []
        for secret in (*proof, *(form.get(name, "") for name in _SECRET_FIELDS)):
            yield from (secret, quote_plus(secret))


def successful(status: int, body: dict[str, Any]) -> dict[str, Any]:
    if status == 200 and not body.get("error"):
        return body
    raise _outage(f"HTTP {status}")


def _outage(answer: str) -> CredError:
    return CredError(
        "unavailable",
        f"the identity provider, or something in front of it, answered {answer}",
        "try again later; if it goes on, check the issuer and any proxy",
    )
