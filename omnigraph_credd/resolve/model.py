"""What a caller named, where that leads, and what may be sent there."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from omnigraph_credd.config.model import EnvFile, GraphEntry, Storage
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.wire.errors import CredError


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


class ChosenBy(enum.Enum):
    """Who chose a part of a place."""

    USER = enum.auto()
    """In person, with a flag or a profile of their own."""
    OPERATOR = enum.auto()
    """The user's own config or variables."""
    PROGRAM = enum.auto()
    """Git, `omnigraph`, a library's caller or a redirect, any of which may be told by others."""
    CHECKOUT = enum.auto()
    """The project file."""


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


@dataclass(frozen=True, slots=True)
class TokenVariable:
    """A variable that a target may take its token from."""

    name: str
    name_by: ChosenBy
    in_environment: bool = True
    """False if only `env_file` may be looked in."""
    env_file: EnvFile | None = None


@dataclass(frozen=True, slots=True)
class AllowedSecrets:
    """The secrets that may go to a target, in the order in which they are tried."""

    server: Server | None = None
    """The trusted server whose own credential comes first."""
    variables: tuple[TokenVariable, ...] = ()
    refusal: CredError | None = None
    """Why it may have no variable. This is the answer if the server has no credential either."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Target(UncheckedTarget):
    """A place that `trust.check` has passed."""

    allowance: AllowedSecrets
