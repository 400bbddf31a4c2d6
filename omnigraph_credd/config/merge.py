"""Layers become one `Config`. Values in, values out."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from omnigraph_credd.config import checkout, newer, schema
from omnigraph_credd.config.dialect import Layer
from omnigraph_credd.config.document import Node
from omnigraph_credd.config.model import EnvFile, GraphEntry, Settings
from omnigraph_credd.config.schema import Report
from omnigraph_credd.config.servers import Prefixes, Server, Servers, TieBreaker
from omnigraph_credd.wire.errors import CredError

_NAMED = ("graphs", "aliases", "profiles", "clusters")
# Keys that exclude each other: when an upper entry sets one, the lower entry's others go.
_RIVALS = {
    "graphs": (("storage", "server", "uri"), ("branch", "snapshot")),
    "aliases": (("query", "file"),),
    "profiles": (("server", "cluster", "store"),),
}
# An entry that has none of these cannot stand alone.
_ESSENTIALS = {"servers": ("url",), "aliases": ("query", "file")}
# What makes sense only beside the key that it was written with.
_DEPENDENTS = {
    "storage": ("policy", "queries"),
    "server": ("graph_id",),
    "uri": ("bearer_token_env",),
}


@dataclass(frozen=True, slots=True)
class Operator:
    """The operator's layer alone. It is built once, however many projects lie over it."""

    layer: Layer
    settings: Settings
    servers: Servers
    variables: frozenset[str]
    targets: newer.Targets
    """Empty unless `config.yaml` has the newer form."""

    @classmethod
    def of(cls, shared: Layer, own: Layer | None = None) -> Operator:
        """From `config.yaml` and, above it, `credd.yaml`."""
        layer = _join(shared, own or Layer(Node({}, shared.tree.origin), Report()))
        settings = _build(layer.tree, layer.report)
        targets = layer.targets or newer.Targets()
        servers = Servers(settings.servers, targets.former_names, trusted=True)
        return cls(layer, settings, servers, checkout.operator_variables(settings), targets)

    def refuse_foreign(self, name: str) -> None:
        """Raises if `name` is no server, but a target of a kind that we cannot reach."""
        kind = self.targets.foreign.get(name)
        if kind and name not in self.servers.by_name:
            raise CredError(
                "usage",
                f"'{name}' is a {kind} target, which only omnigraph itself can reach",
                f"run omnigraph with --target {name}",
            )


@dataclass(frozen=True, slots=True)
class Config:
    operator: Operator
    settings: Settings
    """All layers merged, except that `servers` holds only those that the project adds."""
    tree: Node
    """`settings` with the origin of each value."""
    project_servers: Servers
    legacy_graphs: Prefixes[GraphEntry]
    report: Report
    without_project: Config | None
    """The user's own layers alone. It is kept only if the project gives a graph a URL."""
    tie_breaker: TieBreaker = field(default_factory=TieBreaker)
    """Filled in for each request, but only if two servers share a URL."""

    def server(self, name: str) -> Server | None:
        return self.operator.servers.by_name.get(name) or self.project_servers.by_name.get(name)

    def env_file_of(self, graph: GraphEntry) -> EnvFile:
        """The dotenv file of the layer that gave a graph its address, and of no other."""
        if checkout.is_trusted(graph.origin):
            return self.operator.settings.auth
        own = self.settings.auth
        return EnvFile() if checkout.is_trusted(own.origin) else own


def merge(operator: Operator, state: Layer | None = None, project: Layer | None = None) -> Config:
    """Problems are left in the result's report, for the caller to raise or to list."""
    report = Report()
    for layer in filter(None, (operator.layer, state, project)):
        report.errors += layer.report.errors
        report.warnings += layer.report.warnings
    # The operator's servers stay out of the merge: no other layer may touch them.
    base = operator.layer.tree
    tree = Node({key: node for key, node in base.entries.items() if key != "servers"}, base.origin)
    if state:
        tree = _overlay(tree, state.tree, state.legacy)
    if project:
        tree = _overlay(tree, checkout.admit(project, operator.settings, report), project.legacy)
    settings = _build(tree, report)
    report.errors = list({error.message: error for error in report.errors}.values())
    legacy = Prefixes((graph.uri, graph) for graph in settings.graphs.values() if graph.uri)
    has_own_urls = any(
        graph.uri and not checkout.is_trusted(graph.origin) for graph in settings.graphs.values()
    )
    without_project = merge(operator, state) if has_own_urls else None
    project_servers = Servers(settings.servers, {}, trusted=False)
    return Config(operator, settings, tree, project_servers, legacy, report, without_project)


def _join(shared: Layer, own: Layer) -> Layer:
    """An entry of `credd.yaml` adds to the one of its name in `config.yaml`."""
    report = Report(
        errors=shared.report.errors + own.report.errors,
        warnings=shared.report.warnings + own.report.warnings,
        unknown=shared.report.unknown,
    )
    additions = dict(own.tree.entries)
    for section, essentials in _ESSENTIALS.items():
        if section not in additions:
            continue
        kept = {}
        for name, entry in additions[section].entries.items():
            if shared.tree.find(section, name) or any(map(entry.find, essentials)):
                kept[name] = entry
            else:
                # `omnigraph` removes and renames its entries without knowing of ours.
                report.warn(entry.origin, "ignored: config.yaml has no entry for it to add to")
        additions[section] = Node(kept, additions[section].origin)
    for name in shared.targets.servers if shared.targets else ():
        theirs, ours = (layer.tree.find("servers", name, "url") for layer in (shared, own))
        if theirs and ours and theirs.value != ours.value:
            report.warn(ours.origin, "this URL is used, but the target in config.yaml has another")
    tree = _overlay(shared.tree, Node(additions, own.tree.origin), by_field=True)
    return replace(shared, tree=tree, report=report, size=shared.size + own.size)


def _build(tree: Node, report: Report) -> Settings:
    return schema.build(tree, Settings, report) or Settings()


def _overlay(lower: Node, upper: Node, by_field: bool) -> Node:
    entries = dict(lower.entries)
    for section, node in upper.entries.items():
        below = entries.get(section)
        if below is None or section in ("auth", "query"):
            entries[section] = node
        elif section == "servers":
            servers = dict(below.entries)
            for name, entry in node.entries.items():
                servers[name] = newer.add_to_server(servers.get(name), entry)
            entries[section] = Node(servers, node.origin)
        elif section in _NAMED:
            named = dict(below.entries)
            for name, entry in node.entries.items():
                merges = by_field and name in named
                named[name] = _entry(section, named[name], entry) if merges else entry
            entries[section] = Node(named, node.origin)
        else:
            entries[section] = _deep(below, node)
    return Node(entries, lower.origin)


def _entry(section: str, lower: Node, upper: Node) -> Node:
    kept = dict(lower.entries)
    for rivals in _RIVALS.get(section, ()):
        if any(key in upper.entries for key in rivals):
            for key in set(rivals) - set(upper.entries):
                for gone in (key, *_DEPENDENTS.get(key, ())):
                    kept.pop(gone, None)
    merged = _deep(Node(kept, lower.origin), upper)
    # An entry is as trusted as the least trusted layer that chose where it points or what it reads.
    steers = {"uri", "bearer_token_env", "file", "graph", "server"} & set(upper.entries)
    return Node(merged.value, upper.origin if steers else lower.origin)


def _deep(lower: Node, upper: Node) -> Node:
    if not (isinstance(lower.value, dict) and isinstance(upper.value, dict)):
        return upper
    entries = dict(lower.value)
    for key, node in upper.entries.items():
        entries[key] = _deep(entries[key], node) if key in entries else node
    return Node(entries, upper.origin)
