"""Which rows are in conflict. `--keep` takes each of them from one side, and no other row.

Whichever side is kept, no edge may be left without a node. So a conflict can draw in other rows:

1. A node that one side deleted is in conflict, if an edge that needs it is new or in conflict.
2. If a node in conflict is on one side only, so are its edges, and they share its fate.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review.rows import Conflict, RowKey
from omnigraph_cred.review.store import RowStore, RowVersions

ORPHAN = "orphan_edge"
_MISSING_END = re.compile(r"\w+ '(?P<id>.*)' not found in (?P<type>\w+)", re.DOTALL)
_OF_ONE_ROW = ("divergent_insert", "divergent_update", "delete_vs_update", ORPHAN)


def mark_reported(store: RowStore, conflicts: Iterable[Conflict]) -> list[RowVersions]:
    """Returns the rows that were not marked before."""
    marked = []
    for conflict in conflicts:
        for entry in list(_rows_named_by(store, conflict)):
            if entry.conflict is None and entry.target != entry.branch:
                store.mark_conflict(entry.key, conflict.kind)
                marked.append(entry)
    return marked


def _rows_named_by(store: RowStore, conflict: Conflict) -> Iterator[RowVersions]:
    type_key = conflict.type_key
    if conflict.kind in _OF_ONE_ROW:
        entry = store.find(RowKey(*type_key, conflict.id or ""))
        if entry:
            yield entry
        if conflict.kind == ORPHAN:
            yield from _missing_node(store, conflict.message)
        return
    # A broken constraint is about several rows, whose ids or whose node only its message quotes.
    for entry in store.differing(type_key):
        names = {entry.key.id, *(row.start for row in entry.rows if row.start)}
        if entry.key.id == conflict.id or any(f"'{name}'" in conflict.message for name in names):
            yield entry


def _missing_node(store: RowStore, message: str) -> list[RowVersions]:
    found = _MISSING_END.fullmatch(message)
    return store.nodes_with_id(found["id"], [found["type"]]) if found else []


def new_ends(store: RowStore, schema: Schema, entries: Iterable[RowVersions]) -> list[RowVersions]:
    """The nodes that those edges need, and that only the branch has."""
    node_types = _node_types(store)
    edges = (entry for entry in entries if entry.key.kind == "edge" and entry.branch)
    ends = (node for edge in edges for node in _ends_of(edge, store, schema, node_types))
    return [node for node in ends if node.branch and not node.target]


def draw_in_neighbours(store: RowStore, schema: Schema) -> None:
    edge_types = [each for each in store.types() if each.kind == "edge"]
    node_types = _node_types(store)
    has_grown = True
    while has_grown:
        has_grown = False
        for edge in itertools.chain.from_iterable(map(store.differing, edge_types)):
            for entry in _drawn_in(edge, _ends_of(edge, store, schema, node_types)):
                store.mark_conflict(entry.key, ORPHAN)
                has_grown = True


def _node_types(store: RowStore) -> list[str]:
    return [name for kind, name in store.types() if kind == "node"]


def _ends_of(
    edge: RowVersions, store: RowStore, schema: Schema, node_types: list[str]
) -> list[RowVersions]:
    """Those of its nodes that may differ between the sides. Without a schema, any type may be."""
    declared = schema.type_of(*edge.key.type_key).ends
    end_types = [[name] for name in declared] if len(declared) == 2 else [node_types] * 2
    return [
        node
        for row in edge.rows
        for node_id, names in zip((row.start, row.end), end_types, strict=True)
        for node in store.nodes_with_id(node_id or "", names)
    ]


def _drawn_in(edge: RowVersions, ends: list[RowVersions]) -> list[RowVersions]:
    deleted = [node for node in ends if node.merged is None and not node.conflict]
    if edge.conflict:
        return deleted
    if deleted:
        return [edge] if edge.merged else []
    return [edge] if any(node.conflict and node.is_on_one_side for node in ends) else []
