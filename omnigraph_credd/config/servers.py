"""Declared servers, and the way from a URL to one. Its cost does not grow with their number."""

from __future__ import annotations

import functools
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

from omnigraph_credd.config.auth import AuthBlock, OAuth, Source
from omnigraph_credd.config.model import ServerEntry, Settings, keyed_variables, variable_suffix
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.trust import BEARER_VARIABLE, DeclaredServer
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


@dataclass(frozen=True)
class Server:
    name: str
    endpoint: Endpoint
    trusted: bool
    auth: AuthBlock | None = None
    ca_file: Path | None = None
    ca_only: bool = False
    default_graph: str | None = None
    former_name: str | None = None
    """The name of its target before `omnigraph` renamed it. Its login may still have that name."""

    @functools.cached_property
    def suffix(self) -> str:
        """The <NAME> in its variables."""
        return variable_suffix(self.name)

    @functools.cached_property
    def declared(self) -> DeclaredServer:
        """What the rules of trust need to know of it."""
        blames = [source.origin.error for source in self.sources if source.env == BEARER_VARIABLE]
        return DeclaredServer(
            name=self.name,
            endpoint=self.endpoint,
            is_users_own=self.trusted,
            has_auth_block=self.auth is not None,
            names_bearer_variable=blames[0] if blames else None,
        )

    @property
    def oauth(self) -> OAuth | None:
        return self.auth.oauth if self.auth else None

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.auth.sources if self.auth else ()


class Prefixes(Generic[T]):
    """Finds the things whose endpoint is the longest prefix of a URL, in whole segments."""

    def __init__(self, things: Iterable[tuple[Endpoint, T]]) -> None:
        self._things: dict[tuple[object, ...], list[T]] = {}
        self._longest = 0
        for endpoint, thing in things:
            self._things.setdefault(endpoint, []).append(thing)
            self._longest = max(self._longest, len(endpoint.path))

    def match(self, url: Endpoint) -> list[T]:
        scheme, host, port, path = url
        for length in range(min(len(path), self._longest), -1, -1):
            found = self._things.get((scheme, host, port, path[:length]))
            if found:
                return found
        return []


class Servers:
    def __init__(
        self, entries: Mapping[str, ServerEntry], former_names: Mapping[str, str], *, trusted: bool
    ) -> None:
        """A former name that a server has now is that server's alone."""
        self.by_name = {
            name: Server(
                name,
                entry.url,
                trusted,
                entry.auth,
                entry.ca_file,
                entry.ca_only,
                entry.default_graph,
                None if former_names.get(name) in entries else former_names.get(name),
            )
            for name, entry in entries.items()
        }
        self.by_former_name = {
            server.former_name: server for server in self.by_name.values() if server.former_name
        }
        self.by_suffix: dict[str, list[str]] = {}
        for server in self.by_name.values():
            self.by_suffix.setdefault(server.suffix, []).append(server.name)
        self.sources = [source for server in self.by_name.values() for source in server.sources]
        self.origins_with_paths = {
            s.endpoint.origin for s in self.by_name.values() if s.endpoint.path
        }
        self.share_a_url = len({s.endpoint for s in self.by_name.values()}) < len(self.by_name)
        self.match = Prefixes((s.endpoint, s) for s in self.by_name.values()).match


@dataclass(frozen=True, slots=True)
class TieBreaker:
    """Which of several servers a URL means, when they all have that URL.

    Such servers are separate accounts. Only the user chooses between them, never a checkout.
    """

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
        if server.auth and not server.auth.uses_login:
            return server.auth.none is None
        if not server.auth and self.caller.variables(*keyed_variables(server.name)):
            return True
        return self.logins is None or server.name in self.logins
