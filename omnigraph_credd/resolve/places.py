"""From what a caller named (a URL, a server, a graph, or nothing) to a place. No I/O.

Nothing here refuses a place for who chose it. It only notes that, for `trust` to judge.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TypeVar

from omnigraph_credd.config.checkout import is_trusted
from omnigraph_credd.config.document import Node
from omnigraph_credd.config.endpoint import Endpoint, is_segment, is_url, read_url
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Graph, Profile, Storage
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve.target import Choice, Chooser, Embedded, Place
from omnigraph_credd.wire.errors import CredError, NotFoundError
from omnigraph_credd.wire.text import listing, near_miss

AnyPlace = TypeVar("AnyPlace", bound=Place | Embedded)

_DECLARE = "declare it with: omnigraph-cred login NAME --url URL"


class NoDefault(NotFoundError):
    """Nothing was named, and nothing is the default."""

    def __new__(cls, config: Config) -> NoDefault:
        return Exception.__new__(cls)

    def __init__(self, config: Config) -> None:
        servers = config.operator.servers.by_name
        super().__init__(
            "unknown_server",
            "no server was named, and there is no default graph or server "
            f"(servers: {listing(servers)})",
            "name one, or run: omnigraph-cred use SERVER"
            if servers
            else "log in first: omnigraph-cred login URL",
        )


def trusted_server(config: Config, url: Endpoint) -> Server | None:
    servers = config.operator.servers.match(url)
    if len(servers) < 2:
        return servers[0] if servers else None
    return config.ties.choose(servers, config.operator.settings)


def by_url(config: Config, url: Endpoint, url_by: Chooser) -> Place:
    """Trusted servers are tried first, whatever a project declares under their paths."""
    server = trusted_server(config, url)
    graphs = config.legacy_graphs.match(url)
    if not server and not graphs:
        server = next(iter(config.project_servers.match(url)), None)
    if not server and len({graph.bearer_token_env for graph in graphs}) > 1:
        raise CredError(
            "ambiguous",
            f"several graphs have the URL {url}, with different variables",
            "choose one with --graph",
        )
    return Place(url=url, url_by=url_by, server=server, legacy=graphs[0] if graphs else None)


def by_server(config: Config, name_or_url: str, url_by: Chooser = Chooser.OPERATOR) -> Place:
    """`url_by` counts only for a URL. A name's URL was chosen by whoever declared the server."""
    if is_url(name_or_url):
        place = by_url(config, read_url(name_or_url), url_by)
        return replace(place, graph_id=place.url.split_graph()[1])
    config.operator.refuse_foreign(name_or_url)
    server = config.server(name_or_url)
    if server is None:
        known = [*config.operator.servers.by_name, *config.project_servers.by_name]
        # The name is not repeated: a token pasted in the wrong place would land in logs.
        message = f"no server has that name (declared: {listing(known)})"
        raise CredError("unknown_server", message, _DECLARE)
    return of_server(server)


def of_server(server: Server) -> Place:
    declared_by = Chooser.OPERATOR if server.trusted else Chooser.CHECKOUT
    return Place(url=server.endpoint, url_by=declared_by, server=server)


def graph_for(config: Config, choice: Choice, caller: Caller) -> Place | Embedded:
    """The graph that the flags and defaults pick or, where they pick none, the server."""
    return _pinned(_unpinned(config, choice, caller), config, choice)


def server_for(config: Config, choice: Choice, caller: Caller, url_by: Chooser) -> Place:
    """For a credential: a named server means that server, whatever the default graph is."""
    if choice.server and not choice.graph:
        if choice.profile:
            _find_profile(config, choice.profile)
        return _pinned(by_server(config, choice.server, url_by), config, choice)
    place = _pinned(_unpinned(config, choice, caller, url_by), config, choice)
    default_server = config.settings.defaults.server
    is_only_a_default = not (choice.graph or profile_name(choice, caller))
    if isinstance(place, Embedded) and is_only_a_default and default_server:
        return _pinned(on_own_default(config, by_server(config, default_server)), config, choice)
    return require_remote(place)


def default_graph_on(config: Config, choice: Choice, caller: Caller, place: Place) -> Place:
    """`place` itself or, if that is a whole server, the graph there that a query would use."""
    if place.graph_id is None:
        with contextlib.suppress(CredError):
            graph = graph_for(config, choice, caller)
            if isinstance(graph, Place) and graph.root == place.root:
                return graph
    return place


def on_own_default(config: Config, place: Place) -> Place:
    """The server's `default_graph`, if it has one and `place` is the server as a whole."""
    server = place.server
    if server and server.default_graph and place.url == server.endpoint and not place.graph_id:
        return _on_graph(config, place, server.default_graph)
    return place


def narrow(config: Config, chosen: Place, url: Endpoint) -> Place:
    """A request for `url` made on behalf of `chosen`: outside it, the URL stands on its own."""
    if chosen.server:
        bounds = chosen.server.endpoint
    else:
        bounds = chosen.url if chosen.legacy else chosen.root
    nearest = config.operator.servers.match(url)
    is_another_servers = nearest and chosen.server not in nearest
    if is_another_servers or not bounds.covers(url):
        return by_url(config, url, Chooser.PROGRAM)
    return replace(chosen, url=url, legacy=chosen.legacy if chosen.url.covers(url) else None)


def require_remote(place: Place | Embedded) -> Place:
    if isinstance(place, Place):
        return place
    raise CredError(
        "usage",
        f"this graph is embedded ({place.storage.uri}): it has no server and no credential",
        "run it with the stock omnigraph command, or choose a remote graph with --graph",
    )


def profile_name(choice: Choice, caller: Caller) -> str | None:
    """A server beats a profile that was chosen in the same layer or a weaker one."""
    if choice.server:
        return None
    if choice.profile or caller.variable("OMNIGRAPH_SERVER"):
        return choice.profile
    return caller.variable("OMNIGRAPH_PROFILE")


def _chooser_of(node: Node | None) -> Chooser | None:
    if node is None:
        return None
    return Chooser.OPERATOR if is_trusted(node.origin) else Chooser.CHECKOUT


def _pinned(place: AnyPlace, config: Config, choice: Choice) -> AnyPlace:
    if choice.branch and choice.snapshot:
        raise CredError("usage", "both a branch and a snapshot were given", "keep one of the two")
    if choice.branch or choice.snapshot:
        return replace(place, branch=choice.branch, snapshot=choice.snapshot, pin_by=Chooser.USER)
    default_branch = config.settings.defaults.branch
    if place.branch or place.snapshot or default_branch is None:
        return place
    pin_by = _chooser_of(config.tree.find("defaults", "branch"))
    return replace(place, branch=default_branch, pin_by=pin_by)


def _find_profile(config: Config, name: str) -> Profile:
    profile = config.settings.profiles.get(name)
    if profile:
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


def _unpinned(
    config: Config, choice: Choice, caller: Caller, url_by: Chooser = Chooser.USER
) -> Place | Embedded:
    """`url_by` is whoever gave `choice.server`."""
    name = profile_name(choice, caller)
    if name:
        return _by_profile(config, _find_profile(config, name), choice, url_by)
    if choice.server:
        return _on_chosen_server(config, by_server(config, choice.server.strip(), url_by), choice)
    return _unless_graph_is_named(
        config, caller.variable("OMNIGRAPH_SERVER"), Chooser.OPERATOR, choice
    )


def _by_profile(
    config: Config, profile: Profile, choice: Choice, url_by: Chooser
) -> Place | Embedded:
    if profile.server is None and choice.graph not in config.settings.graphs:
        cluster = config.settings.clusters.get(profile.cluster or "")
        uri = profile.store or (cluster.root if cluster else profile.cluster)
        return Embedded(Storage(uri=str(uri)))
    choice = replace(choice, graph=choice.graph or profile.default_graph)
    # Only the operator's own profile can have a URL for its server, so that counts as typed.
    return _unless_graph_is_named(config, profile.server, url_by, choice)


def _unless_graph_is_named(
    config: Config, server: str | None, url_by: Chooser, choice: Choice
) -> Place | Embedded:
    """A server from a variable or a profile yields to a flag that names a graph in full."""
    named = _named_graph(config, choice.graph) if choice.graph else None
    if named:
        return named
    if server is None:
        return _by_defaults(config, choice)
    return _on_chosen_server(config, by_server(config, server.strip(), url_by), choice)


def _by_defaults(config: Config, choice: Choice) -> Place | Embedded:
    defaults = config.settings.defaults
    if defaults.server and not choice.graph and _uses_whole_server(config):
        # `use SERVER` is a choice outright, which a weaker layer's default graph does not overrule.
        return _on_chosen_server(config, by_server(config, defaults.server), choice)
    graph = choice.graph or defaults.graph
    if graph:
        named = _named_graph(config, graph)
        return named or _on_graph_id(config, _default_server(config, choice), graph, choice)
    if defaults.store and not defaults.server:
        return Embedded(Storage(uri=defaults.store))
    return on_own_default(config, _default_server(config, choice))


def _uses_whole_server(config: Config) -> bool:
    graph = config.tree.find("defaults", "graph")
    return layer_of_default(config) == "state" and not (graph and graph.origin.layer == "state")


def layer_of_default(config: Config) -> str | None:
    """The strongest layer that sets a default graph, server or store."""
    nodes = (config.tree.find("defaults", key) for key in ("graph", "server", "store"))
    layers = {node.origin.layer for node in nodes if node}
    return next((layer for layer in ("project", "state", "operator") if layer in layers), None)


def _on_chosen_server(config: Config, server: Place, choice: Choice) -> Place:
    graph = choice.graph or (None if server.graph_id else config.settings.defaults.graph)
    if graph is None:
        return on_own_default(config, server)
    named = _named_graph(config, graph)
    if isinstance(named, Place) and named.root == server.root:
        if server.server in (None, named.server) or named.legacy:
            # Whoever chose the server has chosen the host, whatever declares this graph on it.
            is_checkouts = named.url_by is Chooser.CHECKOUT
            url_by = server.url_by if is_checkouts else named.url_by
            return replace(named, server=server.server or named.server, url_by=url_by)
    if named and choice.graph and "/" in choice.graph:
        raise CredError(
            "usage", "--graph names another server than --server", "keep one of the two"
        )
    # A default graph that lives elsewhere does not overrule a server that was chosen outright.
    if named and not choice.graph:
        return on_own_default(config, server)
    return _on_graph_id(config, server, graph, choice)


def _on_graph_id(config: Config, server: Place, graph: str, choice: Choice) -> Place:
    """`server` on `graph`, an id that comes from the flag, else from `defaults.graph`.

    Within the operator's layer, a server's own default is more specific than `defaults.graph`.
    """
    own_default = server.server.default_graph if server.server else None
    default = None if choice.graph else config.tree.find("defaults", "graph")
    if own_default and default is not None and default.origin.layer == "operator":
        return _on_graph(config, server, own_default)
    return _on_graph(config, server, graph)


def _default_server(config: Config, choice: Choice) -> Place:
    defaults, own = config.settings.defaults, config.operator.servers.by_name
    if defaults.server:
        return by_server(config, defaults.server)
    # A graph that a file names keeps its meaning, however many servers there are.
    if defaults.graph and not choice.graph:
        raise _unknown_graph(config, defaults.graph)
    if choice.or_only_server and len(own) == 1:
        return of_server(next(iter(own.values())))
    raise _unknown_graph(config, choice.graph) if choice.graph else NoDefault(config)


def _unknown_graph(config: Config, graph: str) -> CredError:
    server, slash, graph_id = graph.partition("/")
    hint = "write it as SERVER/GRAPH, which `omnigraph-cred graphs SERVER` lists"
    if slash and graph_id and config.server(server) is None:
        nearest = near_miss(server, config.operator.servers.by_name)
        hint = "the part before the slash must be one of your servers"
        hint += f"; did you mean '{nearest}/{graph_id}'?" if nearest else ""
    return CredError(
        "unknown_graph",
        f"there is no graph '{graph}' (graphs: {listing(config.settings.graphs)}; "
        f"servers: {listing(config.operator.servers.by_name)})",
        hint,
    )


def _named_graph(config: Config, name: str) -> Place | Embedded | None:
    """The entry `name`, else `server/graph_id`."""
    graph = config.settings.graphs.get(name)
    if graph:
        entry = config.tree.entries_at("graphs", name)
        pin_by = _chooser_of(entry.get("branch") or entry.get("snapshot"))
        place = _of_entry(config, name, graph)
        return replace(place, branch=graph.branch, snapshot=graph.snapshot, pin_by=pin_by)
    server_name, slash, graph_id = name.partition("/")
    if not slash:
        return None
    server = config.server(server_name)
    if server is None:
        config.operator.refuse_foreign(server_name)
        return None
    return _on_graph(config, by_server(config, server_name), graph_id)


def _of_entry(config: Config, name: str, graph: Graph) -> Place | Embedded:
    if graph.storage:
        return Embedded(graph.storage)
    if graph.uri:
        own_entry = config.operator.settings.graphs.get(name)
        is_own_url = own_entry is not None and own_entry.uri == graph.uri
        return Place(
            url=graph.uri,
            url_by=Chooser.OPERATOR if is_own_url else Chooser.CHECKOUT,
            server=trusted_server(config, graph.uri),
            legacy=graph,
            graph_id=graph.uri.split_graph()[1],
        )
    server_name = str(graph.server)
    if config.server(server_name) is None:
        config.operator.refuse_foreign(server_name)
        raise graph.origin.error("its server is not declared", _DECLARE, "unknown_server")
    return _on_graph(config, by_server(config, server_name), graph.graph_id or name)


def _on_graph(config: Config, server: Place, graph_id: str) -> Place:
    if not is_segment(graph_id):
        raise _unknown_graph(config, graph_id)
    return replace(server, url=server.root.child("graphs", graph_id), graph_id=graph_id)
