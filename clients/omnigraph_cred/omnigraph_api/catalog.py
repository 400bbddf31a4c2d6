"""A stored query, as a server lists it."""

from __future__ import annotations

import msgspec


class Parameter(msgspec.Struct):
    name: str
    kind: str
    nullable: bool = False
    item_kind: str | None = None
    vector_dim: int | None = None

    def __str__(self) -> str:
        """Such as `tags: [string]`, with a question mark if it may be left out."""
        kind = f"[{self.item_kind}]" if self.item_kind else self.kind
        size = f"({self.vector_dim})" if self.vector_dim else ""
        return f"{self.name}: {kind}{size}{'?' * self.nullable}"


class Query(msgspec.Struct):
    name: str
    mutation: bool = False
    params: list[Parameter] = []
    description: str | None = None
