"""Which graphs a gate serves, and under which policies, when it starts from a config file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.config import checkout
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.loader import PROJECT_VARIABLE, Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import PolicyFile, Settings
from omnigraph_credd.conventions.releases import CATALOG_GRAPH
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.gate.policy.rules import Policy
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import GateOpen

SERVER_SCOPE = "cluster"
_HOW_TO_NAME = "a gate serves the graphs in serve.policies, and entries that have `storage:`"


def graph_scope(graph: str) -> str:
    return f"graph.{graph}"


def scopes_of(graphs: Iterable[str]) -> set[str]:
    """All that a policy may apply to, on a server with these graphs."""
    return {SERVER_SCOPE, *map(graph_scope, (*graphs, CATALOG_GRAPH))}


@dataclass(frozen=True, slots=True)
class Served:
    graphs: list[str]
    policies: dict[str, Policy]
    """By scope."""
    source: str | None = None
    named: bool = True
    """False for the single graph of a gate that was told of none."""

    def has_policy(self, graph: str) -> bool:
        return graph_scope(graph) in self.policies


def parse_policy(path: Path, data: bytes | None, *, for_server: bool) -> Policy:
    text = files.decode(path, files.require(path, data))
    policy = Policy(text, Origin("policy", path), for_server=for_server)
    if policy.slip:
        raise policy.slip
    return policy


def read_policy(path: Path, *, for_server: bool) -> Policy:
    """Blocks."""
    return parse_policy(path, files.read(path), for_server=for_server)


class ConfigReader:
    """Reads what is served as often as it is asked. Files that have not changed cost a `stat`."""

    def __init__(self, loader: Loader, caller: Caller, request: GateOpen, unnamed: str) -> None:
        """`unnamed` is the id of the graph that is served if the config names none."""
        self._loader = loader
        self._caller = caller
        self._request = request
        self._unnamed = unnamed
        self._policies: dict[tuple[Path, bool], Watched[Policy]] = {}

    async def read(self) -> Served:
        loader, caller, request = self._loader, self._caller, self._request
        config = await loader.load_for(caller, request.config, with_project=request.project)
        source, in_file = self._own_file(config)
        serve = config.settings.serve
        wanted = [request.graph] if request.graph else list(serve.graphs)
        is_named = bool(in_file or wanted or serve.policies)
        if is_named:
            by_graph = _named_graphs(config.settings, in_file, wanted)
        else:
            by_graph = _unnamed_graph(config.settings, self._unnamed)
        by_scope = {graph_scope(graph): policy for graph, policy in by_graph.items()}
        policies = await self._load({SERVER_SCOPE: config.settings.serve.policy} | by_scope)
        return Served(list(by_graph), policies, source, is_named)

    def _own_file(self, config: Config) -> tuple[str | None, list[str]]:
        """The gate's own config file, and the graphs that it has."""
        source = self._loader.project_path(self._caller, self._request.config)
        entries = config.tree.entries_at("graphs")
        named = self._request.config or self._caller.variable(PROJECT_VARIABLE)
        if source is None and named:
            return str(self._caller.path(named)), list(entries)
        return source, [
            name
            for name, entry in entries.items()
            if any(not checkout.is_trusted(node.origin) for node in entry.walk())
        ]

    async def _load(self, named: dict[str, PolicyFile | None]) -> dict[str, Policy]:
        keys = {
            scope: (policy.file, scope == SERVER_SCOPE)
            for scope, policy in named.items()
            if policy and policy.file
        }
        self._policies = {key: self._policies.get(key) or _watch(*key) for key in keys.values()}
        return {scope: await self._policies[key].load_finished() for scope, key in keys.items()}


def _watch(path: Path, for_server: bool) -> Watched[Policy]:
    return Watched(path, lambda data: parse_policy(path, data, for_server=for_server))


def _named_graphs(
    settings: Settings, in_file: list[str], wanted: list[str]
) -> dict[str, PolicyFile | None]:
    stored = (name for name in in_file if settings.graphs[name].storage)
    graphs = sorted(set(wanted or (*stored, *settings.serve.policies)))
    if not graphs:
        raise CredError("bad_config", "the config's graphs are all remote", _HOW_TO_NAME)
    policies = {name: _policy_of(name, settings) for name in graphs}
    top = settings.policy
    if top and top.file and (graphs != ["default"] or policies["default"]):
        raise top.origin.error(
            "a top-level policy cannot go with named graphs", "move it to graphs.<name>.policy"
        )
    return {name: policy or top for name, policy in policies.items()}


def _policy_of(name: str, settings: Settings) -> PolicyFile | None:
    """Raises if that graph cannot be served."""
    serve, entry = settings.serve, settings.graphs.get(name)
    if name in serve.policies:
        if entry and entry.policy:
            raise entry.policy.origin.error(
                f"serve.policies has a policy for '{name}' too", "keep one of the two"
            )
        return serve.policies[name]
    if entry and not entry.storage:
        raise entry.origin.error("a remote graph cannot be served", _HOW_TO_NAME)
    if entry:
        return entry.policy
    # Beside graphs that are described, an unknown name is a slip, and would be served unprotected.
    if settings.describes_graphs or name not in serve.graphs:
        known = listing({*settings.graphs, *serve.policies})
        raise CredError(
            "unknown_graph", f"there is no graph '{name}' (graphs: {known})", _HOW_TO_NAME
        )
    return None


def _unnamed_graph(settings: Settings, graph: str) -> dict[str, PolicyFile | None]:
    entry = settings.graphs.get(graph)
    if entry and entry.policy:
        raise entry.origin.error(
            "has a policy, which this gate would not use", f"add --graph {graph}"
        )
    return {graph: settings.policy}
