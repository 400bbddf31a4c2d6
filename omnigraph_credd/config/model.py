"""The one typed model that both dialects become. The field names are the canonical keys."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from omnigraph_credd.config.auth import AuthBlock
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.presets import Preset
from omnigraph_credd.config.scalars import (
    Line,
    Location,
    Name,
    NameOrUrl,
    SecureUrl,
    Segment,
    Url,
    Variable,
)
from omnigraph_credd.config.schema import NOWHERE, Duration, Invalid, OneOrMore, exactly_one
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import StoreChoice

KEYED_PREFIXES = ("OMNIGRAPH_TOKEN_", "OMNIGRAPH_BEARER_TOKEN_")


def variable_suffix(server: str) -> str:
    """The <NAME> of OMNIGRAPH_TOKEN_<NAME>."""
    return re.sub("[^A-Za-z0-9]", "_", server).upper()


def keyed_variables(server: str) -> list[str]:
    """The variables that may hold this server's token."""
    return [prefix + variable_suffix(server) for prefix in KEYED_PREFIXES]


Format = Literal["table", "kv", "csv", "jsonl", "json"]


@dataclass(frozen=True, slots=True, kw_only=True)
class ServerEntry:
    url: Url
    auth: AuthBlock | None = None
    ca_file: Path | None = None
    ca_only: bool = False
    """Whether `ca_file` replaces the system's roots."""
    default_graph: Segment | None = None

    def __post_init__(self) -> None:
        if self.ca_only and not self.ca_file:
            raise Invalid("ca_only needs a ca_file", "add one, or remove ca_only")


@dataclass(frozen=True, slots=True, kw_only=True)
class Storage:
    uri: Location
    region: str | None = None
    endpoint: str | None = None
    profile: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class PolicyFile:
    file: Path | None = None
    origin: Origin = NOWHERE


@dataclass(frozen=True, slots=True, kw_only=True)
class Mcp:
    expose: bool = True
    tool_name: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class StoredQuery:
    file: Path
    mcp: Mcp = Mcp()


@dataclass(frozen=True, slots=True, kw_only=True)
class GraphEntry:
    storage: Storage | None = None
    server: Name | None = None
    graph_id: Segment | None = None
    uri: Url | None = None
    """A legacy remote graph, which has an address of its own and no server."""
    bearer_token_env: Variable | None = None
    branch: str | None = None
    snapshot: str | None = None
    policy: PolicyFile | None = None
    queries: dict[Segment, StoredQuery] = field(default_factory=dict)
    origin: Origin = NOWHERE

    def __post_init__(self) -> None:
        exactly_one(storage=self.storage, server=self.server or self.uri)
        if self.server and self.uri:
            raise Invalid("has both server and uri", "keep the one that you mean")
        if self.graph_id and not self.server:
            raise Invalid("graph_id goes with server", "remove it, or name a server")
        if self.branch and self.snapshot:
            raise Invalid("pins both a branch and a snapshot", "keep one of the two")
        if not self.storage and (self.policy or self.queries):
            raise Invalid(
                "policy and queries belong to storage entries", "a remote graph's are its server's"
            )
        tools = [q.mcp.tool_name or name for name, q in self.queries.items() if q.mcp.expose]
        if len(tools) != len(set(tools)):
            raise Invalid("two exposed queries share a tool name", "change one mcp.tool_name")

    @property
    def variable(self) -> str:
        """The one that a legacy graph takes its token from."""
        return self.bearer_token_env or BEARER_VARIABLE


@dataclass(frozen=True, slots=True, kw_only=True)
class Alias:
    query: Segment | None = None
    file: str | None = None
    """A legacy alias's `.gq` file, which that dialect writes as `query`."""
    name: str | None = None
    command: Literal["read", "query", "change", "mutate"] | None = None
    server: NameOrUrl | None = None
    graph: str | None = None
    branch: str | None = None
    args: tuple[str, ...] = ()
    params: dict[str, object] = field(default_factory=dict)
    format: Format | None = None
    origin: Origin = NOWHERE

    def __post_init__(self) -> None:
        if not (self.query or self.file):
            raise Invalid("'query' is missing", "add `query:` with a stored query's name")

    @property
    def path(self) -> Path:
        """Where `file` is looked for first."""
        return self.origin.file.parent / os.path.expanduser(self.file or "")


@dataclass(frozen=True, slots=True, kw_only=True)
class Defaults:
    server: NameOrUrl | None = None
    graph: str | None = None
    store: Location | None = None
    branch: str | None = None
    actor: str | None = None
    output: Format | None = None
    table_max_column_width: int | None = None
    table_cell_layout: Literal["truncate", "wrap"] | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Profile:
    server: NameOrUrl | None = None
    cluster: str | None = None
    store: Location | None = None
    default_graph: str | None = None
    origin: Origin = NOWHERE

    @property
    def problem(self) -> CredError | None:
        """As with `omnigraph`, an incomplete profile is an error only when it is used."""
        try:
            exactly_one(server=self.server, cluster=self.cluster, store=self.store)
        except Invalid as invalid:
            return self.origin.error(str(invalid), invalid.hint)
        return None


@dataclass(frozen=True, slots=True, kw_only=True)
class Cluster:
    root: Location


@dataclass(frozen=True, slots=True, kw_only=True)
class CredentialsSection:
    store: StoreChoice = "auto"
    lock_after: Duration | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Issuer:
    issuer: SecureUrl
    audience: OneOrMore
    audience_claim: str = "aud"
    client_id: Line | None = None
    """The client that the gate tells `login` to sign in as."""
    require: dict[str, OneOrMore] = field(default_factory=dict)
    actor_claim: str = "sub"
    actor_prefix: str = ""
    groups_claim: str | None = None
    jwks_uri: SecureUrl | None = None
    jwks_offline_path: Path | None = None
    jwks_cache_ttl: Duration = 3600
    jwks_stale_max: Duration = 86400
    clock_skew: Duration = 60
    allowed_actors_path: Path | None = None
    ca_file: Path | None = None
    token_file: Path | None = None
    origin: Origin = NOWHERE

    def __post_init__(self) -> None:
        if not (self.audience and all(self.audience)):
            raise Invalid("the audience is empty", "name the audience that tokens must carry")
        # Read as no condition, a blank one would let in more than was meant.
        if not all(values and all(values) for values in self.require.values()):
            raise Invalid("a claim under `require` has no value", "give it one, or a list")
        if not 0 < self.jwks_cache_ttl <= self.jwks_stale_max:
            raise Invalid("jwks_cache_ttl must be above 0 and at most jwks_stale_max")


@dataclass(frozen=True, slots=True, kw_only=True)
class ControlPlane:
    bundle_url: Location
    public_keys: tuple[Path, ...]
    sync_interval: Duration = 300

    def __post_init__(self) -> None:
        if not self.public_keys or not self.sync_interval:
            raise Invalid("needs a public key, and a sync_interval above 0")


@dataclass(frozen=True, slots=True, kw_only=True)
class StaticTokens:
    enabled: bool = True


@dataclass(frozen=True, slots=True, kw_only=True)
class ServeAuth:
    mode: Literal["static", "oidc", "hybrid"] | None = None
    bearer: StaticTokens | None = None
    oidc: tuple[Issuer, ...] = ()
    control_plane: ControlPlane | None = None
    denied_actors_path: Path | None = None

    @property
    def mode_in_force(self) -> str | None:
        """None if it takes no kind of token at all."""
        if self.mode or self.bearer is None:
            return self.mode or "static"
        if self.bearer.enabled:
            return "hybrid" if self.oidc else "static"
        return "oidc" if self.oidc else None

    @property
    def takes_static_tokens(self) -> bool:
        return self.mode_in_force in ("static", "hybrid")

    @property
    def issuers_in_use(self) -> tuple[Issuer, ...]:
        return self.oidc if self.mode_in_force in ("oidc", "hybrid") else ()

    @property
    def actor_prefixes(self) -> list[str]:
        return [issuer.actor_prefix for issuer in self.issuers_in_use]

    def __post_init__(self) -> None:
        if self.mode in ("oidc", "hybrid") and not self.oidc:
            raise Invalid(f"mode {self.mode} needs an issuer", "add an `oidc:` block")
        for key in ("issuer", "actor_prefix"):
            if len({getattr(issuer, key) for issuer in self.oidc}) < len(self.oidc):
                raise Invalid(f"two issuers have the same {key}", f"give each its own {key}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Serve:
    bind: str | None = None
    graphs: tuple[Segment, ...] = ()
    policies: dict[Segment, PolicyFile] = field(default_factory=dict)
    """By graph. A graph that is named here is served, and needs no entry of its own."""
    policy: PolicyFile | None = None
    auth: ServeAuth = ServeAuth()


@dataclass(frozen=True, slots=True, kw_only=True)
class QueryRoots:
    roots: tuple[Path, ...] = ()
    origin: Origin = NOWHERE


@dataclass(frozen=True, slots=True, kw_only=True)
class EnvFile:
    env_file: Path | None = None
    origin: Origin = NOWHERE


@dataclass(frozen=True, slots=True, kw_only=True)
class Project:
    name: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    servers: dict[Name, ServerEntry] = field(default_factory=dict)
    graphs: dict[Segment, GraphEntry] = field(default_factory=dict)
    aliases: dict[Name, Alias] = field(default_factory=dict)
    profiles: dict[Name, Profile] = field(default_factory=dict)
    clusters: dict[Name, Cluster] = field(default_factory=dict)
    defaults: Defaults = Defaults()
    credentials: CredentialsSection = CredentialsSection()
    presets: dict[Segment, Preset] = field(default_factory=dict)
    serve: Serve = Serve()
    query: QueryRoots = QueryRoots()
    # Only a file with no `version:` can have these.
    auth: EnvFile = EnvFile()
    project: Project = Project()
    policy: PolicyFile | None = None
    queries: dict[Segment, StoredQuery] = field(default_factory=dict)

    @property
    def describes_graphs(self) -> bool:
        """Whether it has any that a gate could serve. If not, `serve.graphs` may name any graph."""
        return bool(self.serve.policies) or any(graph.storage for graph in self.graphs.values())
