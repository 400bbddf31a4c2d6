"""From what a caller named (a URL, a server, a graph, or nothing) to a place. No I/O."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

from omnigraph_credd.config.endpoint import BadPort, BadUrl, Endpoint, is_segment, is_url, parse_url
from omnigraph_credd.config.merge import Config, Operator
from omnigraph_credd.config.model import Graph, Profile, Storage
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError


@dataclass(slots=True)
class Remote:
    """A place that requests go to, and whose credential they would carry."""

    url: Endpoint
    server: Server | None = None
    legacy: Graph | None = None
    """The legacy graph whose `uri` this is."""
    typed: bool = False
    """Whether the user gave this URL in person."""
    graph_id: str | None = None
    branch: str | None = None
    snapshot: str | None = None

    @property
    def root(self) -> Endpoint:
        """Where the server's own routes are."""
        return self.url.split_graph()[0] if self.graph_id else self.url


@dataclass(slots=True)
class Embedded:
    storage: Storage
    branch: str | None = None
    snapshot: str | None = None


Place = TypeVar("Place", bound=Remote | Embedded)


@dataclass(frozen=True, slots=True)
class Choice:
    """The flags that pick a target."""

    server: str | None = None
    graph: str | None = None
    profile: str | None = None
    branch: str | None = None
    snapshot: str | None = None


def listing(names: Iterable[str], most: int = 12) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return ", ".join(ordered[:most]) + more or "none"


def read_url(text: str, what: str = "the URL") -> Endpoint:
    try:
        return parse_url(text)
    except BadUrl as problem:
        code = "unknown_server" if isinstance(problem, BadPort) else "bad_request"
        raise CredError(code, f"{what} {problem}", "write it like https://host/path") from None


def trusted_server(config: Config, url: Endpoint) -> Server | None:
    servers = config.operator.servers.match(url)
    if len(servers) < 2:
        return servers[0] if servers else None
    for server in servers:
        # The operator's own: a checkout does not choose which of two identities is used.
        if server.name == config.operator.settings.defaults.server:
            return server
    raise CredError(
        "ambiguous",
        f"the servers {listing(s.name for s in servers)} all have the URL {servers[0].endpoint}",
        "ask by name, or set defaults.server to one of them",
    )


def by_url(config: Config, url: Endpoint, *, typed: bool = False) -> Remote:
    """Trusted servers are tried first, whatever a project declares under their paths."""
    server, graphs = trusted_server(config, url), config.legacy_graphs.match(url)
    if not server and not graphs:
        server = next(iter(config.project_servers.match(url)), None)
    if not server and len({graph.bearer_token_env for graph in graphs}) > 1:
        raise CredError(
            "ambiguous",
            f"several graphs have the URL {url}, with different variables",
            "choose one with --graph",
        )
    return Remote(url, server, graphs[0] if graphs else None, typed)


def refuse_foreign(operator: Operator, name: str) -> None:
    """Raises if `name` is a target that has no server of its own."""
    form = operator.layer.targets
    if form and name in form.foreign:
        raise CredError(
            "usage",
            f"'{name}' is a {form.foreign[name]} target, which only omnigraph itself can reach",
            f"run omnigraph with --target {name}",
        )


def by_server(config: Config, text: str, *, typed: bool = False) -> Remote:
    """A server given as a name or as a URL."""
    if is_url(text):
        remote = by_url(config, read_url(text), typed=typed)
        remote.graph_id = remote.url.split_graph()[1]
        return remote
    if text not in config.operator.servers.by_name:
        refuse_foreign(config.operator, text)
    if server := config.server(text):
        return Remote(server.endpoint, server)
    known = [*config.operator.servers.by_name, *config.project_servers.by_name]
    # The name is not repeated: a token pasted in the wrong place would land in logs.
    raise CredError(
        "unknown_server",
        f"no server has that name (declared: {listing(known)})",
        "declare it with: omnigraph-cred login NAME --url URL",
    )


def locate(config: Config, choice: Choice, caller: Caller) -> Remote | Embedded:
    """The graph that the flags and defaults pick or, where they pick none, the server."""
    return _pinned(_locate(config, choice, caller), config, choice)


def locate_remote(config: Config, choice: Choice, caller: Caller) -> Remote:
    """For a credential: a named server means that server, whatever the default graph is."""
    if choice.server and not choice.graph:
        if choice.profile:
            _find_profile(config, choice.profile)
        return _pinned(by_server(config, choice.server, typed=True), config, choice)
    place = locate(config, choice, caller)
    if isinstance(place, Embedded) and not (choice.graph or _profile(choice, caller)):
        if default := config.settings.defaults.server:
            return _pinned(on_own_default(config, by_server(config, default)), config, choice)
    return require_remote(place)


def _pinned(place: Place, config: Config, choice: Choice) -> Place:
    if choice.branch and choice.snapshot:
        raise CredError("usage", "both a branch and a snapshot were given", "keep one of the two")
    if choice.branch or choice.snapshot:
        place.branch, place.snapshot = choice.branch, choice.snapshot
    elif not (place.branch or place.snapshot):
        place.branch = config.settings.defaults.branch
    return place


def default_graph_on(config: Config, choice: Choice, caller: Caller, remote: Remote) -> Remote:
    """`remote` itself or, if that is a whole server, the graph there that a query would use."""
    if remote.graph_id is None:
        with contextlib.suppress(CredError):
            place = locate(config, choice, caller)
            if isinstance(place, Remote) and place.root == remote.root:
                return place
    return remote


def narrow(config: Config, chosen: Remote, url: Endpoint) -> Remote:
    """A request for `url` made on behalf of `chosen`: outside it, the URL stands on its own."""
    own = chosen.server.endpoint if chosen.server else chosen.url if chosen.legacy else chosen.root
    nearest = config.operator.servers.match(url)
    if not own.covers(url) or (nearest and chosen.server not in nearest):
        return by_url(config, url)
    return replace(chosen, url=url, legacy=chosen.legacy if chosen.url.covers(url) else None)


def require_remote(place: Remote | Embedded) -> Remote:
    if isinstance(place, Remote):
        return place
    raise CredError(
        "usage",
        f"this graph is embedded ({place.storage.uri}): it has no server and no credential",
        "run it with the stock omnigraph command, or choose a remote graph with --graph",
    )


def _profile(choice: Choice, caller: Caller) -> str | None:
    """A server beats a profile that was chosen in the same layer or a weaker one."""
    if choice.server:
        return None
    if choice.profile or caller.variable("OMNIGRAPH_SERVER"):
        return choice.profile
    return caller.variable("OMNIGRAPH_PROFILE")


def _find_profile(config: Config, name: str) -> Profile:
    if profile := config.settings.profiles.get(name):
        if profile.problem:
            raise profile.problem
        return profile
    form = config.operator.layer.targets
    if form and name in form.managed_profiles:
        raise CredError(
            "usage",
            f"'{name}' is a managed profile, which only omnigraph itself can use",
            f"run omnigraph with --profile {name}",
        )
    raise CredError(
        "usage",
        f"there is no profile '{name}' (defined: {listing(config.settings.profiles)})",
        "add it under `profiles:` in the operator config",
    )


def _locate(config: Config, choice: Choice, caller: Caller) -> Remote | Embedded:
    defaults = config.settings.defaults
    chosen = choice.server or caller.variable("OMNIGRAPH_SERVER")
    default_graph, typed = defaults.graph, bool(choice.server)
    if name := _profile(choice, caller):
        profile = _find_profile(config, name)
        if profile.server is None and choice.graph not in config.settings.graphs:
            cluster = config.settings.clusters.get(profile.cluster or "")
            uri = profile.store or (cluster.root if cluster else profile.cluster)
            return Embedded(Storage(uri=str(uri)))
        # Only the operator's own profile can have a URL here.
        chosen, typed = profile.server, True
        choice = replace(choice, graph=choice.graph or profile.default_graph)

    if chosen is None:
        if graph := choice.graph or default_graph:
            if named := _named(config, graph):
                return named
            return _on_id(config, _default_server(config, graph), graph, choice)
        if defaults.store and not defaults.server:
            return Embedded(Storage(uri=defaults.store))
        return on_own_default(config, _default_server(config, None))

    if choice.graph and not choice.server and (named := _named(config, choice.graph)):
        return named
    server = by_server(config, chosen.strip(), typed=typed)
    graph = choice.graph or (None if server.graph_id else default_graph)
    if graph is None:
        return on_own_default(config, server)
    named = _named(config, graph)
    if isinstance(named, Remote) and named.root == server.root:
        if server.server in (None, named.server) or named.legacy:
            return replace(named, server=server.server or named.server)
    if named and choice.graph and "/" in choice.graph:
        raise CredError(
            "usage", "--graph names another server than --server", "keep one of the two"
        )
    # A default graph that lives elsewhere does not overrule a server that was chosen outright.
    if named and not choice.graph:
        return on_own_default(config, server)
    return _on_id(config, server, graph, choice)


def _on_id(config: Config, remote: Remote, graph: str, choice: Choice) -> Remote:
    """`remote` on `graph`, an id that comes from the flag, else from `defaults.graph`.

    Within the operator's layer, a server's own default is more specific than `defaults.graph`.
    """
    own = remote.server.default_graph if remote.server else None
    default = None if choice.graph else config.tree.find("defaults", "graph")
    if own and default is not None and default.origin.layer == "operator":
        return _on(config, remote, own)
    return _on(config, remote, graph)


def on_own_default(config: Config, remote: Remote) -> Remote:
    """The server's `default_graph`, if it has one and `remote` is the server as a whole."""
    server = remote.server
    if server and server.default_graph and remote.url == server.endpoint and not remote.graph_id:
        return _on(config, remote, server.default_graph)
    return remote


def _default_server(config: Config, graph: str | None) -> Remote:
    if default := config.settings.defaults.server:
        return by_server(config, default)
    if graph is not None:
        raise _unknown_graph(config, graph)
    raise CredError(
        "unknown_server",
        "no server was named, and there is no default graph or server "
        f"(servers: {listing(config.operator.servers.by_name)})",
        "name one, or set OMNIGRAPH_SERVER, or run: omnigraph-cred use SERVER/GRAPH",
    )


def _unknown_graph(config: Config, graph: str) -> CredError:
    return CredError(
        "unknown_graph",
        f"there is no graph '{graph}' (graphs: {listing(config.settings.graphs)}; "
        f"servers: {listing(config.operator.servers.by_name)})",
        "give a graph entry or SERVER/GRAPH_ID, or set defaults.server",
    )


def _named(config: Config, name: str) -> Remote | Embedded | None:
    """The entry `name`, else `server/graph_id`."""
    if graph := config.settings.graphs.get(name):
        place: Remote | Embedded
        if graph.storage:
            place = Embedded(graph.storage)
        elif graph.uri:
            server = trusted_server(config, graph.uri)
            place = Remote(graph.uri, server, graph, graph_id=graph.uri.split_graph()[1])
        elif config.server(str(graph.server)) is None:
            refuse_foreign(config.operator, str(graph.server))
            hint = "declare it with: omnigraph-cred login NAME --url URL"
            raise graph.origin.error("its server is not declared", hint, "unknown_server")
        else:
            place = _on(config, by_server(config, str(graph.server)), graph.graph_id or name)
        place.branch, place.snapshot = graph.branch, graph.snapshot
        return place
    server_name, slash, graph_id = name.partition("/")
    if slash and not config.server(server_name):
        refuse_foreign(config.operator, server_name)
    elif slash:
        return _on(config, by_server(config, server_name), graph_id)
    return None


def _on(config: Config, server: Remote, graph_id: str) -> Remote:
    if not is_segment(graph_id):
        raise _unknown_graph(config, graph_id)
    return replace(server, url=server.root.child("graphs", graph_id), graph_id=graph_id)
