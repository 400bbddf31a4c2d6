"""Writing and removing whole rows on a scratch branch."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review.graph import RemoteGraph, cut_short, not_understood
from omnigraph_cred.review.rows import Row, TypeKey, read_row
from omnigraph_cred.review.values import with_dates
from omnigraph_credd.wire.errors import CredError

_LOAD_BYTES = 8 << 20
_OVERWRITE_BYTES = 16 << 20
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

    def make_writable(self, types: Collection[TypeKey]) -> None:
        """On 0.8.0, a copy of a branch other than main cannot write a type that the branch has.

        Its indexes for that type are broken, and overwriting the type with its own rows mends them.
        That takes one request, so types that are too large stay as they are.
        """
        states = self._graph.types(self._branch)
        broken = [key for key, state in states.items() if state.is_forked and key in types]
        lines, size = [], 0
        for type_key in sorted(broken, reverse=True):
            for line, _ in self._rows_of(type_key):
                lines.append(line)
                size += len(line)
                if size > _OVERWRITE_BYTES:
                    return
        if lines:
            self._graph.load(self._branch, lines, "overwrite")

    def keep_writable(self, types: Collection[TypeKey]) -> None:
        """On 0.8.0, a merge hands over a type that only its source has written, broken indexes too.

        So one row of each is written again. Not a blob, which would then count as changed.
        """
        for type_key, state in self._graph.types(self._branch).items():
            has_blob = "Blob" in self._schema.type_of(*type_key).properties.values()
            if type_key in types and state.version and not (state.is_forked or has_blob):
                rows = self._graph.rows_of(self._branch, type_key)
                self.write(line for line, _ in itertools.islice(rows, 1))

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
        ids, starts = {edge.key.id for edge in edges}, {edge.start for edge in edges}
        found = [(line, edge) for line, edge in self._rows_of(type_key) if edge.start in starts]
        starts = {edge.start for _, edge in found if edge.key.id in ids}
        self._delete(type_key, [_Condition("from", "String", start) for start in starts])
        self.write(line for line, edge in found if edge.start in starts and edge.key.id not in ids)

    def _conditions_for_nodes(self, type_key: TypeKey, nodes: Sequence[Row]) -> list[_Condition]:
        """For the same releases: a value of each node that no other node has, such as its key."""
        choices = [list(self._conditions_met_by(node)) for node in nodes]
        wanted = {condition for conditions in choices for condition in conditions}
        holders: Counter[_Condition] = Counter()
        absent = {node.key for node in nodes}
        for _, node in self._rows_of(type_key):
            holders.update(wanted.intersection(self._conditions_met_by(node)))
            absent.discard(node.key)
        chosen = []
        for node, conditions in zip(nodes, choices, strict=True):
            if node.key in absent:
                continue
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
        """What a cut export lacks would be lost, so the rows are counted."""
        missing = self._graph.types(self._branch)[type_key].rows
        for found in self._graph.rows_of(self._branch, type_key):
            missing -= 1
            yield found
        if missing:
            raise cut_short(self._branch)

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
