"""From flags, profiles and defaults to an unchecked target. No I/O.

Nothing here refuses a target for who chose it. It only notes that, for `checks` to judge.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TypeVar

from omnigraph_credd.config.checkout import is_trusted
from omnigraph_credd.config.document import Node
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import GraphEntry, Profile, Storage
from omnigraph_credd.conventions.text import listing, near_miss
from omnigraph_credd.core.endpoint import is_segment
from omnigraph_credd.core.trust import ChosenBy
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve.matching import DECLARE, by_server, of_server, trusted_server
from omnigraph_credd.resolve.model import Embedded, TargetFlags, UncheckedTarget
from omnigraph_credd.wire.errors import CredError, NotFoundError

AnyTarget = TypeVar("AnyTarget", bound=UncheckedTarget | Embedded)


class NoDefault(NotFoundError):
    """Nothing was named, and nothing is the default."""


def graph_for(config: Config, flags: TargetFlags, caller: Caller) -> UncheckedTarget | Embedded:
    """The graph that the flags and defaults pick or, where they pick none, the server."""
    return _pinned(_unpinned(config, flags, caller), config, flags)


def server_for(
    config: Config, flags: TargetFlags, caller: Caller, url_by: ChosenBy
) -> UncheckedTarget:
    """For a credential: a named server means that server, whatever the default graph is."""
    if flags.server and not flags.graph:
        if flags.profile:
            _find_profile(config, flags.profile)
        return _pinned(by_server(config, flags.server, url_by), config, flags)
    target = _pinned(_unpinned(config, flags, caller, url_by), config, flags)
    default_server = config.settings.defaults.server
    is_only_a_default = not (flags.graph or profile_name(flags, caller))
    if isinstance(target, Embedded) and is_only_a_default and default_server:
        return _pinned(on_own_default(config, by_server(config, default_server)), config, flags)
    return require_remote(target)


def default_graph_on(
    config: Config, flags: TargetFlags, caller: Caller, target: UncheckedTarget
) -> UncheckedTarget:
    """`target` itself or, if that is a whole server, the graph there that a query would use."""
    if target.graph_id is None:
        with contextlib.suppress(CredError):
            graph = graph_for(config, flags, caller)
            if isinstance(graph, UncheckedTarget) and graph.root == target.root:
                return graph
    return target


def on_own_default(config: Config, target: UncheckedTarget) -> UncheckedTarget:
    """The server's `default_graph`, if it has one and `target` is the server as a whole."""
    server = target.server
    if server and server.default_graph and target.url == server.endpoint and not target.graph_id:
        return _on_graph(config, target, server.default_graph)
    return target


def require_remote(target: UncheckedTarget | Embedded) -> UncheckedTarget:
    if isinstance(target, UncheckedTarget):
        return target
    raise CredError(
        "usage",
        f"this graph is embedded ({target.storage.uri}): it has no server and no credential",
        "run it with the omnigraph command, or choose a remote graph with --graph",
    )


def profile_name(flags: TargetFlags, caller: Caller) -> str | None:
    """A server beats a profile that was chosen in the same layer or a weaker one."""
    if flags.server:
        return None
    if flags.profile or caller.variable("OMNIGRAPH_SERVER"):
        return flags.profile
    return caller.variable("OMNIGRAPH_PROFILE")


def _chooser_of(node: Node | None) -> ChosenBy | None:
    if node is None:
        return None
    return ChosenBy.OPERATOR if is_trusted(node.origin) else ChosenBy.CHECKOUT


def _pinned(target: AnyTarget, config: Config, flags: TargetFlags) -> AnyTarget:
    if flags.branch and flags.snapshot:
        raise CredError("usage", "both a branch and a snapshot were given", "keep one of the two")
    if flags.branch or flags.snapshot:
        return replace(target, branch=flags.branch, snapshot=flags.snapshot, pin_by=ChosenBy.USER)
    default_branch = config.settings.defaults.branch
    if target.branch or target.snapshot or default_branch is None:
        return target
    pin_by = _chooser_of(config.tree.find("defaults", "branch"))
    return replace(target, branch=default_branch, pin_by=pin_by)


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
    config: Config, flags: TargetFlags, caller: Caller, url_by: ChosenBy = ChosenBy.USER
) -> UncheckedTarget | Embedded:
    """`url_by` is whoever gave `flags.server`."""
    name = profile_name(flags, caller)
    if name:
        return _by_profile(config, _find_profile(config, name), flags, url_by)
    if flags.server:
        return _on_chosen_server(config, by_server(config, flags.server.strip(), url_by), flags)
    return _unless_graph_is_named(
        config, caller.variable("OMNIGRAPH_SERVER"), ChosenBy.OPERATOR, flags
    )


def _by_profile(
    config: Config, profile: Profile, flags: TargetFlags, url_by: ChosenBy
) -> UncheckedTarget | Embedded:
    if profile.server is None and flags.graph not in config.settings.graphs:
        cluster = config.settings.clusters.get(profile.cluster or "")
        uri = profile.store or (cluster.root if cluster else profile.cluster)
        return Embedded(Storage(uri=str(uri)))
    flags = replace(flags, graph=flags.graph or profile.default_graph)
    # Only the operator's own profile can have a URL for its server, so that counts as typed.
    return _unless_graph_is_named(config, profile.server, url_by, flags)


def _unless_graph_is_named(
    config: Config, server: str | None, url_by: ChosenBy, flags: TargetFlags
) -> UncheckedTarget | Embedded:
    """A server from a variable or a profile yields to a flag that names a graph in full."""
    named = _named_graph(config, flags.graph) if flags.graph else None
    if named:
        return named
    if server is None:
        return _by_defaults(config, flags)
    return _on_chosen_server(config, by_server(config, server.strip(), url_by), flags)


def _by_defaults(config: Config, flags: TargetFlags) -> UncheckedTarget | Embedded:
    defaults = config.settings.defaults
    if defaults.server and not flags.graph and _uses_whole_server(config):
        # `use SERVER` is a choice outright, which a weaker layer's default graph does not overrule.
        return _on_chosen_server(config, by_server(config, defaults.server), flags)
    graph = flags.graph or defaults.graph
    if graph:
        named = _named_graph(config, graph)
        return named or _on_graph_id(config, _default_server(config, flags), graph, flags)
    if defaults.store and not defaults.server:
        return Embedded(Storage(uri=defaults.store))
    return on_own_default(config, _default_server(config, flags))


def _uses_whole_server(config: Config) -> bool:
    graph = config.tree.find("defaults", "graph")
    return layer_of_default(config) == "state" and not (graph and graph.origin.layer == "state")


def layer_of_default(config: Config) -> str | None:
    """The strongest layer that sets a default graph, server or store."""
    nodes = (config.tree.find("defaults", key) for key in ("graph", "server", "store"))
    layers = {node.origin.layer for node in nodes if node}
    return next((layer for layer in ("project", "state", "operator") if layer in layers), None)


def _on_chosen_server(
    config: Config, server: UncheckedTarget, flags: TargetFlags
) -> UncheckedTarget:
    graph = flags.graph or (None if server.graph_id else config.settings.defaults.graph)
    if graph is None:
        return on_own_default(config, server)
    named = _named_graph(config, graph)
    if isinstance(named, UncheckedTarget) and named.root == server.root:
        if server.server in (None, named.server) or named.legacy:
            # Whoever chose the server has chosen the host, whatever declares this graph on it.
            is_checkouts = named.url_by is ChosenBy.CHECKOUT
            url_by = server.url_by if is_checkouts else named.url_by
            return replace(named, server=server.server or named.server, url_by=url_by)
    if named and flags.graph and "/" in flags.graph:
        raise CredError(
            "usage", "--graph names another server than --server", "keep one of the two"
        )
    # A default graph that lives elsewhere does not overrule a server that was chosen outright.
    if named and not flags.graph:
        return on_own_default(config, server)
    return _on_graph_id(config, server, graph, flags)


def _on_graph_id(
    config: Config, server: UncheckedTarget, graph: str, flags: TargetFlags
) -> UncheckedTarget:
    """`server` on `graph`, an id that comes from the flag, else from `defaults.graph`.

    Within the operator's layer, a server's own default is more specific than `defaults.graph`.
    """
    own_default = server.server.default_graph if server.server else None
    default = None if flags.graph else config.tree.find("defaults", "graph")
    if own_default and default is not None and default.origin.layer == "operator":
        return _on_graph(config, server, own_default)
    return _on_graph(config, server, graph)


def _default_server(config: Config, flags: TargetFlags) -> UncheckedTarget:
    defaults, own = config.settings.defaults, config.operator.servers.by_name
    if defaults.server:
        return by_server(config, defaults.server)
    # A graph that a file names keeps its meaning, however many servers there are.
    if defaults.graph and not flags.graph:
        raise _unknown_graph(config, defaults.graph)
    if flags.or_only_server and len(own) == 1:
        return of_server(next(iter(own.values())))
    raise _unknown_graph(config, flags.graph) if flags.graph else _no_default(config)


def _no_default(config: Config) -> NoDefault:
    servers = config.operator.servers.by_name
    problem = "no server was named, and there is no default graph or server"
    choose = "name one, or run: omnigraph-cred use SERVER"
    hint = choose if servers else "log in first: omnigraph-cred login URL"
    return NoDefault("unknown_server", f"{problem} (servers: {listing(servers)})", hint)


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


def _named_graph(config: Config, name: str) -> UncheckedTarget | Embedded | None:
    """The entry `name`, else `server/graph_id`."""
    graph = config.settings.graphs.get(name)
    if graph:
        entry = config.tree.entries_at("graphs", name)
        pin_by = _chooser_of(entry.get("branch") or entry.get("snapshot"))
        target = _of_entry(config, name, graph)
        return replace(target, branch=graph.branch, snapshot=graph.snapshot, pin_by=pin_by)
    server_name, slash, graph_id = name.partition("/")
    if not slash:
        return None
    server = config.server(server_name)
    if server is None:
        config.operator.refuse_foreign(server_name)
        return None
    return _on_graph(config, by_server(config, server_name), graph_id)


def _of_entry(config: Config, name: str, graph: GraphEntry) -> UncheckedTarget | Embedded:
    if graph.storage:
        return Embedded(graph.storage)
    if graph.uri:
        own_entry = config.operator.settings.graphs.get(name)
        is_own_url = own_entry is not None and own_entry.uri == graph.uri
        return UncheckedTarget(
            url=graph.uri,
            url_by=ChosenBy.OPERATOR if is_own_url else ChosenBy.CHECKOUT,
            server=trusted_server(config, graph.uri),
            legacy=graph,
            graph_id=graph.uri.split_graph()[1],
        )
    server_name = str(graph.server)
    if config.server(server_name) is None:
        config.operator.refuse_foreign(server_name)
        raise graph.origin.error("its server is not declared", DECLARE, "unknown_server")
    return _on_graph(config, by_server(config, server_name), graph.graph_id or name)


def _on_graph(config: Config, server: UncheckedTarget, graph_id: str) -> UncheckedTarget:
    if not is_segment(graph_id):
        raise _unknown_graph(config, graph_id)
    return replace(server, url=server.root.child("graphs", graph_id), graph_id=graph_id)
