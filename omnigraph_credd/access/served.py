"""Which graphs a gate serves, and under which policies, when it starts from a config file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.access.policy import Policy
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.locate import listing
from omnigraph_credd.config.model import PolicyFile, Settings
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

SERVER_SCOPE = "cluster"


def graph_scope(graph: str) -> str:
    return f"graph.{graph}"


@dataclass(frozen=True, slots=True)
class Served:
    graphs: list[str]
    policies: dict[str, Policy]
    """By scope."""
    source: str | None = None
    named: bool = True
    """False for the single graph of a gate that was told of none."""


def read_policy(path: Path, *, for_server: bool) -> Policy:
    """Blocks."""
    return Policy(files.read_text(path), Origin("policy", path), for_server=for_server)


def from_config(
    settings: Settings, in_file: list[str], source: str | None, chosen: str | None, unnamed: str
) -> Served:
    """`in_file` are the graphs of the gate's own file. With none, it serves `unnamed`. Blocks."""
    named: dict[str, PolicyFile | None] = {SERVER_SCOPE: settings.serve.policy}
    wanted = [chosen] if chosen else list(settings.serve.graphs)
    if in_file or wanted:
        graphs = sorted(set(wanted or (name for name in in_file if settings.graphs[name].storage)))
        _check(graphs, settings)
        if (
            (top := settings.policy)
            and top.file
            and (graphs != ["default"] or settings.graphs["default"].policy)
        ):
            raise top.origin.error(
                "a top-level policy cannot go with named graphs", "move it to graphs.<name>.policy"
            )
        named |= {graph_scope(name): settings.graphs[name].policy or top for name in graphs}
    else:
        graphs = [unnamed]
        if (entry := settings.graphs.get(unnamed)) and entry.policy:
            raise entry.origin.error(
                "has a policy, which this gate would not use", f"add --graph {unnamed}"
            )
        named[graph_scope(unnamed)] = settings.policy
    policies = {
        scope: read_policy(policy.file, for_server=scope == SERVER_SCOPE)
        for scope, policy in named.items()
        if policy and policy.file
    }
    return Served(graphs, policies, source, named=bool(in_file or wanted))


def _check(graphs: list[str], settings: Settings) -> None:
    hint = "a gate serves entries that have `storage:`"
    if not graphs:
        raise CredError("bad_config", "the config's graphs are all remote", hint)
    for name in graphs:
        if (graph := settings.graphs.get(name)) is None:
            raise CredError(
                "unknown_graph",
                f"there is no graph '{name}' (graphs: {listing(settings.graphs)})",
                hint,
            )
        if not graph.storage:
            raise graph.origin.error("a remote graph cannot be served", hint)
