"""One provider's endpoints, and its answers read with the leeway that real ones need."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from omnigraph_credd.config.endpoint import Endpoint, is_url
from omnigraph_credd.config.model import OAuth
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import DEADLINE, Network
from omnigraph_credd.host.secret import clean_token
from omnigraph_credd.methods.oauth.discovery import Metadata, discover
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.text import printable

# For a token whose life is told neither by `expires_in` nor by its own `exp`.
_ASSUMED_LIFE = 3600
# Hanging up on a slow answer would lose the refresh token that the provider has just rotated.
_GRANT_SECONDS = 60
_MAX_SECONDS = 10 * 365 * 86400
_SECRET_FIELDS = ("refresh_token", "token", "code", "code_verifier", "device_code")
_ASK_ADMIN = "check the client's settings at the identity provider"


class OAuthError(Exception):
    """An OAuth error answer, such as `invalid_grant`."""

    def __init__(self, error: str, description: str = "") -> None:
        self.error = error
        self._description = description

    def as_failure(self) -> CredError:
        detail = f"{self.error}: {self._description}" if self._description else self.error
        if self.error == "access_denied":
            return CredError("login_required", "the sign-in was denied", "log in again to retry")
        if self.error == "expired_token":
            return CredError("login_required", "the sign-in expired", "log in again to retry")
        return CredError(
            "remote_error", f"the identity provider refused: {printable(detail[:300])}", _ASK_ADMIN
        )


class HalfAnswer(Exception):
    """A refresh that brought no usable access token. `entry` has the refresh token to keep."""

    def __init__(self, entry: Entry, error: CredError) -> None:
        self.entry = entry
        self.error = error


def seconds(value: object) -> float | None:
    """A number that may have come as a string."""
    try:
        number = float(value) if isinstance(value, int | float | str) else math.nan
    except (ValueError, OverflowError):
        return None
    return min(number, _MAX_SECONDS) if number >= 0 else None


def _claims(jwt: object) -> dict[str, Any]:
    """Unverified, and used only to label a login and to time its refresh."""
    try:
        found = json.loads(base64.urlsafe_b64decode(str(jwt).split(".")[1] + "=="))
    except (ValueError, IndexError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


@dataclass(frozen=True, slots=True)
class Provider:
    settings: OAuth
    metadata: Metadata
    network: Network
    clock: Clock

    @classmethod
    async def find(cls, settings: OAuth, network: Network, clock: Clock) -> Provider:
        return cls(settings, await discover(settings.issuer, network), network, clock)

    @property
    def scopes(self) -> tuple[str, ...]:
        """With none configured: those that name the user and earn a refresh token."""
        supported = self.metadata.scopes_supported or ()
        usual = tuple(scope for scope in ("openid", "offline_access") if scope in supported)
        return self.settings.scopes or usual

    @property
    def resource(self) -> dict[str, str]:
        """RFC 8707 takes only a URI. Some providers know only `audience`, and take any text."""
        audience = self.settings.audience
        return (
            {"resource": audience}
            if audience and (is_url(audience) or audience.startswith("urn:"))
            else {}
        )

    @property
    def authorization_fields(self) -> dict[str, str]:
        """What either flow asks for."""
        asked = {"scope": " ".join(self.scopes), "audience": self.settings.audience}
        return {name: value for name, value in asked.items() if value} | self.resource

    def endpoint(self, name: str, hint: str = _ASK_ADMIN) -> str:
        url = getattr(self.metadata, name)
        if url:
            return str(url)
        raise CredError("remote_error", f"{self.settings.issuer} has no {name}", hint)

    async def post(self, url: str, form: Mapping[str, str]) -> dict[str, Any]:
        """Raises `OAuthError` for such an answer under any status, `unavailable` for an outage."""
        patience = _GRANT_SECONDS if "refresh_token" in form else DEADLINE
        answer = await self.network.request(
            url, {"client_id": self.settings.client_id, **form}, seconds=patience
        )
        body = answer.json()
        error = body.get("error")
        if answer.status == 429:
            raise OAuthError("slow_down")
        if answer.status >= 500 or error in ("server_error", "temporarily_unavailable"):
            error = None
        elif isinstance(error, str) and error:
            description = str(body.get("error_description") or "")
            for name in _SECRET_FIELDS:
                description = description.replace(form.get(name) or "\0", "…")
            raise OAuthError(error, description)
        elif answer.status in (400, 401):
            raise OAuthError(f"HTTP {answer.status}")
        elif answer.status == 200:
            return body
        raise CredError(
            "unavailable", f"the identity provider answered HTTP {answer.status}", "try again later"
        )

    async def exchange(self, form: Mapping[str, str], previous: Entry) -> Entry:
        """Trade a grant for tokens. What the answer leaves out stays as in `previous`."""
        now = self.clock.wall()
        body = await self.post(self.endpoint("token_endpoint"), {**form, **self.resource})
        rotated = body.get("refresh_token")
        if isinstance(rotated, str) and rotated:
            refresh = clean_token(rotated, "the refresh token", _ASK_ADMIN, "remote_error").value
            previous = replace(previous, refresh_token=refresh)
        try:
            return self._with_access_token(body, previous, now)
        except CredError as error:
            if "refresh_token" not in form:
                raise
            raise HalfAnswer(previous, error) from None

    def _with_access_token(self, body: dict[str, Any], previous: Entry, now: float) -> Entry:
        access = body.get("access_token")
        if not isinstance(access, str):
            raise CredError("unavailable", "the identity provider sent no token", "try again later")
        if str(body.get("token_type") or "bearer").lower() != "bearer":
            raise CredError("remote_error", "the provider's token is no bearer token", _ASK_ADMIN)
        token = clean_token(access, "the provider's token", _ASK_ADMIN, "remote_error").value
        claims = _claims(token) | _claims(body.get("id_token"))
        life = seconds(body.get("expires_in"))
        if life is None:
            exp = _claims(token).get("exp")
            life = seconds(exp - now) if isinstance(exp, int | float) else None
        if life is None and previous.refresh_token:
            life = _ASSUMED_LIFE
        names = (claims.get(claim) for claim in ("email", "preferred_username", "sub"))
        subject = next((name for name in names if name and isinstance(name, str)), "")
        return replace(
            previous,
            token=token,
            subject=previous.subject or printable(subject[:200]).strip() or None,
            issued_at=str(int(now)),
            expires_at=None if life is None else str(int(now + life)),
        )

    def binding(self, endpoint: Endpoint) -> Entry:
        """An entry with no tokens yet, bound to this issuer and client."""
        settings = self.settings
        return Entry(endpoint=str(endpoint), issuer=settings.issuer, client_id=settings.client_id)

    async def revoke(self, entry: Entry) -> bool:
        """Whether the provider has a way to revoke (RFC 7009)."""
        url = self.metadata.revocation_endpoint
        if not url:
            return False
        kind = "refresh_token" if entry.refresh_token else "access_token"
        try:
            await self.post(
                url, {"token": entry.refresh_token or entry.token or "", "token_type_hint": kind}
            )
        except OAuthError as refusal:
            raise refusal.as_failure() from None
        return True
