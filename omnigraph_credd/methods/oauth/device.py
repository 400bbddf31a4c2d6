"""The device flow (RFC 8628), with PKCE."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import trio

from omnigraph_credd.core.endpoint import BadUrl, parse_url
from omnigraph_credd.host.http import NoAnswer
from omnigraph_credd.methods.oauth.pkce import Pkce
from omnigraph_credd.methods.oauth.provider import Provider, successful
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.methods.oauth.tokens import seconds
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError

_GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_DEFAULT_INTERVAL = 5
_SLOW_DOWN = 5
# RFC 8628, 3.5: after each request that gets no answer, the interval doubles.
_LONGEST_BACK_OFF = 60
# A refusal that names no error may be a proxy's. More than these in a row are believed.
_MAX_ODD_PAGES = 5
_DEFAULT_LIFE = 600
_NOT_FOR_THIS_CLIENT = (
    *("unauthorized_client", "invalid_client", "unsupported_grant_type"),
    *("access_denied", "invalid_grant"),
)


class NoDeviceFlow(Exception):
    """The provider has none, or none for this client. The text says which."""


def page_for_person(url: object) -> str:
    """A provider's URL that a person will open, and so has to be a secure web page."""
    try:
        if isinstance(url, str) and parse_url(url).is_secure:
            return url
    except BadUrl:
        pass
    raise CredError(
        "untrusted",
        "the identity provider's sign-in page is not an HTTPS URL",
        "check the provider's settings",
    )


@dataclass(frozen=True, slots=True)
class DeviceFlow:
    provider: Provider
    proof_of_start: dict[str, str] = field(repr=False)
    """The device code, and what shows that we asked for it."""
    user_code: str
    url: str
    interval: float
    life: float

    @classmethod
    async def begin(cls, provider: Provider) -> DeviceFlow:
        """Raises `NoDeviceFlow`."""
        pkce = Pkce() if provider.terms.row.device_pkce else None
        body = await _ask_for_codes(provider, pkce.challenge if pkce else {})
        if not (body.get("device_code") and body.get("user_code")):
            raise CredError("unavailable", "the identity provider sent no code", "try again later")
        interval = seconds(body.get("interval"))
        return cls(
            provider,
            {"device_code": str(body["device_code"]), **(pkce.answer if pkce else {})},
            str(body["user_code"]),
            page_for_person(body.get("verification_uri") or body.get("verification_url")),
            _DEFAULT_INTERVAL if interval is None else max(interval, 1),
            seconds(body.get("expires_in")) or _DEFAULT_LIFE,
        )

    async def finish(self, binding: Entry) -> Entry:
        """A passing fault, even a proxy's, must not cost the person a half-finished sign-in."""
        interval, odd_pages = self.interval, 0
        form = {"grant_type": _GRANT, **self.proof_of_start}
        with trio.move_on_after(self.life):
            while True:
                await trio.sleep(interval)
                try:
                    return await self.provider.redeem(form, binding)
                except OAuthError as refusal:
                    odd_pages = 0 if refusal.names_error else odd_pages + 1
                    is_passing = 0 < odd_pages <= _MAX_ODD_PAGES
                    if refusal.error == "slow_down":
                        interval += _SLOW_DOWN
                    elif refusal.error != "authorization_pending" and not is_passing:
                        raise refusal.as_failure(self.provider.terms) from None
                except NoAnswer:
                    interval = min(2 * interval, max(interval, _LONGEST_BACK_OFF))
                except CredError as error:
                    if error.code != "unavailable":
                        raise
        raise OAuthError("expired_token").as_failure(self.provider.terms)

    def close(self) -> None:
        pass


async def _ask_for_codes(provider: Provider, challenge: dict[str, str]) -> dict[str, Any]:
    terms, absent = provider.terms, NoDeviceFlow("the identity provider has no device flow")
    if terms.device_endpoint is None:
        raise absent
    form = {**terms.request_fields(), **challenge, "client_id": terms.settings.client_id}
    try:
        status, body = await provider.ask(terms.device_endpoint, form)
    except OAuthError as refusal:
        # What a row has advice for would fail in the browser too, after the person's trouble.
        if refusal.error in _NOT_FOR_THIS_CLIENT and not refusal.advice_of_row(terms):
            raise NoDeviceFlow(f"the device flow refuses this client ({refusal.said})") from None
        raise refusal.as_failure(terms) from None
    if status == 404:
        raise absent
    return successful(status, body)
