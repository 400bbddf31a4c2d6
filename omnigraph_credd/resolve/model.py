"""What a caller named, where that leads, and what may be sent there."""

from __future__ import annotations

from dataclasses import dataclass

from omnigraph_credd.config.model import GraphEntry, Storage
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.trust import AllowedSecrets, ChosenBy


@dataclass(frozen=True, slots=True)
class TargetFlags:
    """The flags that pick a target."""

    server: str | None = None
    graph: str | None = None
    profile: str | None = None
    branch: str | None = None
    snapshot: str | None = None
    or_only_server: bool = False
    """Whether the user's only server stands in for a default server, if there is none."""


@dataclass(frozen=True, slots=True, kw_only=True)
class UncheckedTarget:
    """Where requests would go. Nothing about it has been checked."""

    url: Endpoint
    url_by: ChosenBy
    server: Server | None = None
    legacy: GraphEntry | None = None
    """The legacy graph whose `uri` this is."""
    graph_id: str | None = None
    branch: str | None = None
    snapshot: str | None = None
    pin_by: ChosenBy | None = None
    """Who chose the branch or the snapshot, if there is one."""

    @property
    def root(self) -> Endpoint:
        """Where the server's own routes are."""
        return self.url.split_graph()[0] if self.graph_id else self.url

    @property
    def server_name(self) -> str | None:
        return self.server.name if self.server else None

    @property
    def own_server(self) -> Server | None:
        """Its server, unless only the project file declares that."""
        return self.server if self.server and self.server.trusted else None


@dataclass(frozen=True, slots=True)
class Embedded:
    """A graph with no server, which `omnigraph` opens directly."""

    storage: Storage
    branch: str | None = None
    snapshot: str | None = None
    pin_by: ChosenBy | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Target(UncheckedTarget):
    """One that `checks.check` has passed. A secret is found for nothing else."""

    secrets: AllowedSecrets

    @property
    def endpoint(self) -> Endpoint:
        """Where a secret that is found for it belongs."""
        server = self.server
        return server.endpoint if server and server.endpoint.covers(self.url) else self.url
