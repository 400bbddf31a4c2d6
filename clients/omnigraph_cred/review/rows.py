"""A node or an edge, and what a merge would do to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec

from omnigraph_cred.omnigraph_api.schema import apart_from_ends

Kind = Literal["node", "edge"]
Side = Literal["target", "branch"]
Operation = Literal["add", "change", "remove"]


class TypeKey(NamedTuple):
    kind: Kind
    name: str

    @classmethod
    def of_table(cls, table_key: str) -> TypeKey:
        """From a name such as `node:Person`."""
        kind, _, name = table_key.partition(":")
        return cls("edge" if kind == "edge" else "node", name)


class RowKey(NamedTuple):
    kind: Kind
    type: str
    id: str

    @property
    def type_key(self) -> TypeKey:
        return TypeKey(self.kind, self.type)


class Row(msgspec.Struct, omit_defaults=True, rename={"start": "from", "end": "to"}):
    """One line of an export, which is also what `load` takes."""

    data: dict[str, Any]
    type: str | None = None
    edge: str | None = None
    id: str | None = None
    """Up to 0.10 the id is in `data`. From then on, `id` there is a property like any other."""
    start: str | None = None
    end: str | None = None

    @property
    def key(self) -> RowKey:
        row_id = self.data.get("id") if self.id is None else self.id
        name = self.edge or self.type
        if name is None or not isinstance(row_id, str):
            raise msgspec.ValidationError("a row has no type or no id")
        return RowKey("edge" if self.edge else "node", name, row_id)

    @property
    def properties(self) -> dict[str, Any]:
        """With an edge's ends. Some releases leave out a property that is null."""
        properties = dict(self.data)
        if self.id is None:
            del properties["id"]
        if self.edge:
            return {"from": self.start, "to": self.end, **apart_from_ends(properties)}
        return properties


read_row = msgspec.json.Decoder(Row).decode


@dataclass(frozen=True, slots=True)
class Change:
    key: RowKey
    before: Row | None
    """The row on the target."""
    after: Row | None
    """The row after the merge. For a conflict, the row on the branch."""
    conflict: str | None
    is_duplicate: bool = False
    """Whether it adds an edge between two nodes that the target already links by that type."""

    @property
    def operation(self) -> Operation:
        if self.before is None:
            return "add"
        return "remove" if self.after is None else "change"

    @property
    def row(self) -> Row:
        row = self.after or self.before
        assert row is not None
        return row


def differing_properties(before: Row, after: Row) -> list[tuple[str, Any, Any]]:
    """Each one's name, and its two values."""
    old, new = before.properties, after.properties
    pairs = ((name, old.get(name), new.get(name)) for name in old | new)
    return [(name, was, now) for name, was, now in pairs if was != now]


class Conflict(msgspec.Struct):
    """As a server reports it. The fields got other names in 0.10."""

    kind: str
    message: str = ""
    table_key: str = ""
    row_id: str | None = None
    entity_kind: Kind | None = None
    type_name: str | None = None
    entity_id: str | None = None

    @property
    def type_key(self) -> TypeKey:
        if self.entity_kind and self.type_name:
            return TypeKey(self.entity_kind, self.type_name)
        return TypeKey.of_table(self.table_key)

    @property
    def id(self) -> str | None:
        return self.row_id if self.entity_id is None else self.entity_id
