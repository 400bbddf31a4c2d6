"""Which of several servers a URL means, when they all have that URL.

Such servers are separate accounts. Only the user chooses between them, never a checkout.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from omnigraph_credd.config.model import KEYED_PREFIXES, Settings
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError


@dataclass(frozen=True, slots=True)
class Ties:
    used_server: str | None = None
    used_graph: str | None = None
    """What `use` has saved."""
    logins: Container[str] | None = None
    """The names with a stored login. None if that is not known, and any server may have one."""
    caller: Caller = field(default_factory=Caller)

    def choose(self, servers: Sequence[Server], own: Settings) -> Server:
        by_name = {server.name: server for server in servers}
        variable = (self.caller.variable("OMNIGRAPH_SERVER") or "").strip()
        # Programs rely on `defaults.server` winning over the variable, so only `use` changes that.
        first = (variable, self.used_server) if self.used_server else ()
        for name in (*first, own.defaults.server, variable, self._server_of_used_graph(own)):
            if name in by_name:
                return by_name[name]
        with_credential = [server for server in servers if self._may_have_credential(server)]
        if len(with_credential) < 2:
            return (with_credential or servers)[0]
        names = listing(server.name for server in with_credential)
        raise CredError(
            "ambiguous",
            f"the servers {names} all have the URL {servers[0].endpoint}",
            "ask by name, or choose one with: omnigraph-cred use NAME",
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
        return bool(self.caller.variables(*(prefix + server.suffix for prefix in KEYED_PREFIXES)))
