"""How a client proves who it is: with a secret, with an assertion, or not at all."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from urllib.parse import quote_plus

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.core.secret import BoundSecret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.binding import for_its_issuer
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
    basic: str | None = field(default=None, repr=False)
    """What follows `Basic` in its Authorization header."""


@dataclass(frozen=True, slots=True)
class Proof:
    secret: BoundSecret | None = None
    assertion: BoundSecret | None = None

    @classmethod
    def stored_in(cls, entry: Entry | None) -> Proof:
        if entry and entry.client_secret:
            return cls(for_its_issuer(entry.client_secret, entry))
        return cls()

    @classmethod
    async def read(
        cls, settings: OAuth, entry: Entry | None, sources: Sources, server: Server, caller: Caller
    ) -> Proof:
        """From the source that `settings` names, else from an entry that is bound to them."""
        source = settings.client_assertion or settings.client_secret
        if source is None:
            return cls.stored_in(entry)
        proof = (await sources.token(source, server, caller)).bound_to(read_url(settings.issuer))
        return cls(assertion=proof) if settings.client_assertion else cls(secret=proof)

    @property
    def shown(self) -> BoundSecret | None:
        return self.secret or self.assertion

    def introductions(self, terms: ProviderSettings) -> list[Introduction]:
        """To be tried in turn. A provider may take a secret in two places, and a client in one."""
        named = {"client_id": terms.settings.client_id}
        if self.assertion:
            asserted = {
                "client_assertion_type": _ASSERTION_TYPE,
                "client_assertion": self.assertion.disclose(terms.issuer),
            }
            return [Introduction(named | asserted)]
        if self.secret is None:
            return [Introduction(named)]
        secret = self.secret.disclose(terms.issuer)
        # RFC 6749, 2.3.1: each half is form-encoded before the two are joined.
        pair = f"{quote_plus(terms.settings.client_id)}:{quote_plus(secret)}"
        by_place = {
            "client_secret_basic": Introduction({}, base64.b64encode(pair.encode()).decode()),
            "client_secret_post": Introduction(named | {"client_secret": secret}),
        }
        return [by_place[place] for place in _places_for_secret(terms)]


def _places_for_secret(terms: ProviderSettings) -> list[SecretPlace]:
    listed = terms.metadata.token_endpoint_auth_methods_supported or ()
    offered = [place for place in _PLACES if place in listed]
    # RFC 8414: a provider that lists none takes Basic.
    places = offered or list(reversed(_PLACES))
    return sorted(places, key=lambda place: place != terms.row.secret_place)
