"""The device flow (RFC 8628)."""

from __future__ import annotations

from dataclasses import dataclass, field

import trio

from omnigraph_credd.config.endpoint import BadUrl, parse_url
from omnigraph_credd.methods.oauth.provider import OAuthError, Provider, seconds
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError

_GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_DEFAULT_INTERVAL = 5
_SLOW_DOWN = 5
_DEFAULT_LIFE = 600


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
    device_code: str = field(repr=False)
    user_code: str
    url: str
    interval: float
    life: float

    @classmethod
    async def begin(cls, provider: Provider) -> DeviceFlow:
        url = provider.endpoint("device_authorization_endpoint", "try: omnigraph-cred login --web")
        try:
            body = await provider.post(url, provider.authorization_fields)
        except OAuthError as refusal:
            raise refusal.as_failure() from None
        if not (body.get("device_code") and body.get("user_code")):
            raise CredError("unavailable", "the identity provider sent no code", "try again later")
        interval = seconds(body.get("interval"))
        return cls(
            provider,
            str(body["device_code"]),
            str(body["user_code"]),
            page_for_person(body.get("verification_uri") or body.get("verification_url")),
            _DEFAULT_INTERVAL if interval is None else max(interval, 1),
            seconds(body.get("expires_in")) or _DEFAULT_LIFE,
        )

    async def finish(self, binding: Entry) -> Entry:
        interval = self.interval
        form = {"grant_type": _GRANT, "device_code": self.device_code}
        with trio.move_on_after(self.life):
            while True:
                await trio.sleep(interval)
                try:
                    return await self.provider.exchange(form, binding)
                except OAuthError as refusal:
                    if refusal.error == "slow_down":
                        interval += _SLOW_DOWN
                    elif refusal.error != "authorization_pending":
                        raise refusal.as_failure() from None
                except CredError as error:
                    # A passing outage must not cost the person their half-finished sign-in.
                    if error.code != "unavailable":
                        raise
        raise OAuthError("expired_token").as_failure()

    def close(self) -> None:
        pass
