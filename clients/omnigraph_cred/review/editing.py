"""Writing and removing whole rows on a scratch branch."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review.graph import RemoteGraph, not_understood
from omnigraph_cred.review.rows import Row, TypeKey, read_row
from omnigraph_cred.review.values import with_dates
from omnigraph_credd.wire.errors import CredError

_LOAD_BYTES = 8 << 20
_DELETES_AT_ONCE = 100
_NAME = re.compile(r"\w+", re.ASCII)
_COMPARED_AS_THEY_ARE = ("String", "I32", "I64", "U32", "U64", "Date")


class _Condition(NamedTuple):
    field: str
    kind: str
    value: object


class RowEditor:
    def __init__(self, graph: RemoteGraph, schema: Schema, branch: str) -> None:
        self._graph = graph
        self._schema = schema
        self._branch = branch

    def write(self, lines: Iterable[bytes]) -> None:
        """An edge has to come after its nodes."""
        batch: list[bytes] = []
        size = 0
        for line in lines:
            if batch and size + len(line) > _LOAD_BYTES:
                self._graph.load(self._branch, batch)
                batch, size = [], 0
            batch.append(line)
            size += len(line)
        if batch:
            self._graph.load(self._branch, batch)

    def remove(self, lines: Iterable[bytes]) -> None:
        """A node takes its edges with it."""
        by_type: dict[TypeKey, list[Row]] = defaultdict(list)
        for row in map(read_row, lines):
            by_type[row.key.type_key].append(row)
        for type_key, rows in sorted(by_type.items()):
            if rows[0].id is not None:
                self._delete(type_key, [_Condition("@id", "String", row.id) for row in rows])
            elif type_key.kind == "edge":
                self._remove_edges(type_key, rows)
            else:
                self._delete(type_key, self._conditions_for_nodes(type_key, rows))

    def _remove_edges(self, type_key: TypeKey, edges: Sequence[Row]) -> None:
        """Up to 0.10, GQ cannot name an id. So all edges from a node go, and the others return."""
        starts, ids = {edge.start for edge in edges}, {edge.key.id for edge in edges}
        others = [
            line
            for line, edge in self._rows_of(type_key)
            if edge.start in starts and edge.key.id not in ids
        ]
        self._delete(type_key, [_Condition("from", "String", start) for start in starts])
        self.write(others)

    def _conditions_for_nodes(self, type_key: TypeKey, nodes: Sequence[Row]) -> list[_Condition]:
        """For the same releases: a value of each node that no other node has, such as its key."""
        choices = [list(self._conditions_met_by(node)) for node in nodes]
        wanted = {condition for conditions in choices for condition in conditions}
        holders: Counter[_Condition] = Counter()
        for _, node in self._rows_of(type_key):
            holders.update(wanted.intersection(self._conditions_met_by(node)))
        chosen = []
        for node, conditions in zip(nodes, choices, strict=True):
            own = [condition for condition in conditions if holders[condition] == 1]
            if not own:
                raise CredError(
                    "merge_conflict",
                    f"this server cannot remove the {type_key.name} {node.key.id} alone, "
                    "since it has no value of its own",
                    "settle that conflict by hand, on the branch",
                )
            chosen.append(own[0])
        return chosen

    def _conditions_met_by(self, node: Row) -> Iterator[_Condition]:
        declared = self._schema.type_of("node", node.key.type)
        for name, value in with_dates(node.properties, declared).items():
            kind = declared.properties.get(name, "String" if isinstance(value, str) else "")
            if kind in _COMPARED_AS_THEY_ARE and isinstance(value, str | int):
                yield _Condition(name, kind, value)

    def _rows_of(self, type_key: TypeKey) -> Iterator[tuple[bytes, Row]]:
        for lines in self._graph.export(self._branch, [type_key]):
            for line in lines:
                row = read_row(line)
                if row.key.type_key == type_key:
                    yield line, row

    def _delete(self, type_key: TypeKey, conditions: Sequence[_Condition]) -> None:
        """Values go as parameters, so that none can be taken for GQ."""
        names = {type_key.name, *(each.field.removeprefix("@") for each in conditions)}
        if not all(map(_NAME.fullmatch, names)):
            raise not_understood("an export with plain names of types and properties")
        for start in range(0, len(conditions), _DELETES_AT_ONCE):
            batch = conditions[start : start + _DELETES_AT_ONCE]
            by_name = {f"v{number}": condition for number, condition in enumerate(batch)}
            declared = ", ".join(f"${name}: {each.kind}" for name, each in by_name.items())
            statements = " ".join(
                f"delete {type_key.name} where {each.field} = ${name}"
                for name, each in by_name.items()
            )
            params = {name: each.value for name, each in by_name.items()}
            self._graph.mutate(self._branch, f"query remove({declared}) {{ {statements} }}", params)
