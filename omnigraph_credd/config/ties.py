"""Which of several servers a URL means, when they all have that URL.

Such servers are separate accounts. Only the user chooses between them, never a checkout.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES, Settings
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.text import listing


@dataclass(frozen=True, slots=True)
class Ties:
    used_server: str | None = None
    used_graph: str | None = None
    """What `use` has saved."""
    logins: Container[str] | None = None
    """The names with a stored login. None if that is not known, and any server may have one."""
    caller: Caller = field(default_factory=Caller)

    def choose(self, servers: Sequence[Server], own: Settings, hint: str) -> Server:
        by_name = {server.name: server for server in servers}
        for name in (self.used_server, own.defaults.server, self._server_of_used_graph(own)):
            if name in by_name:
                return by_name[name]
        with_credential = [server for server in servers if self._may_have_credential(server)]
        if len(with_credential) < 2:
            return (with_credential or servers)[0]
        names = listing(server.name for server in with_credential)
        raise CredError(
            "ambiguous",
            f"the servers {names} all have the URL {servers[0].endpoint}",
            hint,
        )

    def _server_of_used_graph(self, own: Settings) -> str | None:
        if self.used_graph in own.graphs:
            return own.graphs[self.used_graph].server
        server, slash, _ = (self.used_graph or "").partition("/")
        return server if slash else None

    def _may_have_credential(self, server: Server) -> bool:
        if server.auth:
            oauth = server.auth.oauth
            if oauth is None:
                return server.auth.none is None
            if oauth.is_job and oauth.sources:
                return True
        elif self._has_variable(server):
            return True
        return self.logins is None or server.name in self.logins

    def _has_variable(self, server: Server) -> bool:
        names = [prefix + server.suffix for prefix in KEYED_PREFIXES]
        if (self.caller.variable("OMNIGRAPH_SERVER") or "").strip() == server.name:
            names.append(BEARER_VARIABLE)
        return bool(self.caller.variables(*names))
