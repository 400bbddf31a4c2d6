"""Declared servers, and the way from a URL to one. Its cost does not grow with their number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from omnigraph_credd.config.model import AuthBlock, ServerEntry, variable_suffix
from omnigraph_credd.core.endpoint import Endpoint

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Server:
    name: str
    endpoint: Endpoint
    trusted: bool
    suffix: str
    """The <NAME> in its variables."""
    auth: AuthBlock | None = None
    ca_file: Path | None = None
    ca_only: bool = False
    default_graph: str | None = None
    former_name: str | None = None
    """The name of its target before `omnigraph` renamed it. Its login may still have that name."""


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
                variable_suffix(name),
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
        self.origins_with_paths = {
            s.endpoint.origin for s in self.by_name.values() if s.endpoint.path
        }
        self.share_a_url = len({s.endpoint for s in self.by_name.values()}) < len(self.by_name)
        self.match = Prefixes((s.endpoint, s) for s in self.by_name.values()).match
