"""A token. With an `auth:` block it comes from that block's source and from nowhere else.

Without one, it comes from the first of the server's own variables, else from its stored login.
"""

from __future__ import annotations

from omnigraph_credd.config.auth import Source
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.model import KEYED_PREFIXES
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.secret import clean_token
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import CredentialRequest, FoundCredential
from omnigraph_credd.methods.binding import check_binding, stored_token
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError


def keyed_variable(server: Server, operator: Operator, caller: Caller) -> str | None:
    """The first of a server's own variables that is set."""
    for prefix in KEYED_PREFIXES:
        name = prefix + server.suffix
        if caller.variable(name):
            sharers = operator.servers.by_suffix[server.suffix]
            if len(sharers) > 1:
                raise CredError(
                    "ambiguous",
                    f"{name} is set, and could be meant for any of {listing(sharers)}",
                    "rename one of those servers, or unset the variable",
                )
            return name
    return None


def from_variable(name: str, endpoint: Endpoint, caller: Caller) -> FoundCredential | None:
    value = caller.variable(name)
    if value is None:
        return None
    token = clean_token(value, name, f"set {name} again")
    return FoundCredential("bearer", "env", token.bound_to(endpoint), name)


class BearerMethod:
    def __init__(self, sources: Sources, stores: Stores) -> None:
        self._sources = sources
        self._stores = stores

    async def credential(self, wanted: CredentialRequest) -> FoundCredential | None:
        server, caller = wanted.server, wanted.caller
        if server.auth and server.auth.bearer:
            return await self._from_source(server.auth.bearer.token, wanted)
        variable = keyed_variable(server, wanted.operator, caller)
        if variable:
            return from_variable(variable, server.endpoint, caller)
        found = await self._stores.find(server.name, caller)
        if found is None or found.entry.token is None:
            return None
        check_binding(server.name, found.entry, server)
        return FoundCredential("bearer", found.store, stored_token(server, found.entry))

    async def _from_source(self, source: Source, wanted: CredentialRequest) -> FoundCredential:
        if wanted.dry_run and source.command:
            return FoundCredential("bearer", source.kind)
        token = await self._sources.token(source, wanted.server, wanted.caller)
        if token == wanted.rejected and source.cache:
            self._sources.discard([source])
            token = await self._sources.token(source, wanted.server, wanted.caller)
        return FoundCredential(
            "bearer", source.kind, token.bound_to(wanted.server.endpoint), source.env
        )
