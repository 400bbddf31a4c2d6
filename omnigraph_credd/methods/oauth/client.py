"""How a client proves who it is: with a secret, with an assertion, or not at all."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from urllib.parse import quote_plus

from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.oauth.known import SecretPlace
from omnigraph_credd.methods.oauth.provider_settings import ProviderSettings
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.base import Entry

_ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_PLACES: tuple[SecretPlace, ...] = ("client_secret_post", "client_secret_basic")


@dataclass(frozen=True, slots=True)
class Introduction:
    """What a request carries to say which client it is from."""

    form: dict[str, str] = field(repr=False)
    authorization: Secret | None = None


@dataclass(frozen=True, slots=True)
class Proof:
    secret: Secret | None = None
    assertion: Secret | None = None

    @classmethod
    def stored_in(cls, entry: Entry | None) -> Proof:
        return cls(Secret(entry.client_secret) if entry and entry.client_secret else None)

    @classmethod
    async def read(
        cls, settings: OAuth, entry: Entry | None, sources: Sources, server: Server, caller: Caller
    ) -> Proof:
        """From the source that `settings` names, else from an entry that is bound to them."""
        if settings.client_assertion:
            return cls(assertion=await sources.token(settings.client_assertion, server, caller))
        if settings.client_secret:
            return cls(secret=await sources.token(settings.client_secret, server, caller))
        return cls.stored_in(entry)

    @property
    def shown(self) -> Secret | None:
        return self.secret or self.assertion

    def introductions(self, terms: ProviderSettings) -> list[Introduction]:
        """To be tried in turn. A provider may take a secret in two places, and a client in one."""
        named = {"client_id": terms.settings.client_id}
        if self.assertion:
            asserted = {"client_assertion_type": _ASSERTION_TYPE}
            return [Introduction(named | asserted | {"client_assertion": self.assertion.value})]
        if self.secret is None:
            return [Introduction(named)]
        # RFC 6749, 2.3.1: each half is form-encoded before the two are joined.
        pair = f"{quote_plus(terms.settings.client_id)}:{quote_plus(self.secret.value)}"
        basic = Secret(f"Basic {base64.b64encode(pair.encode()).decode()}")
        by_place = {
            "client_secret_basic": Introduction({}, basic),
            "client_secret_post": Introduction(named | {"client_secret": self.secret.value}),
        }
        return [by_place[place] for place in _places_for_secret(terms)]


def _places_for_secret(terms: ProviderSettings) -> list[SecretPlace]:
    listed = terms.metadata.token_endpoint_auth_methods_supported or ()
    offered = [place for place in _PLACES if place in listed]
    # RFC 8414: a provider that lists none takes Basic.
    places = offered or list(reversed(_PLACES))
    return sorted(places, key=lambda place: place != terms.row.secret_place)
