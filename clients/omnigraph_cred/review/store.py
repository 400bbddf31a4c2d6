"""The rows that a review compares, in a temporary database, so that memory stays flat.

Each row has three versions: on the target, on the branch, and after a merge that leaves the
conflicts alone. A version that is null is no row. A row that is not here is the same in all three.
"""

from __future__ import annotations

import contextlib
import hashlib
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from typing import Literal, NamedTuple

from omnigraph_cred.review.rows import (
    Change,
    Row,
    RowKey,
    Side,
    TypeKey,
    differing_properties,
    read_row,
)
from omnigraph_credd.wire.errors import CredError

Version = Side | Literal["merged"]

_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA temp_store = FILE;
    CREATE TABLE rows (
        kind, type, id, target, branch, merged, conflict, is_duplicate, UNIQUE (kind, type, id)
    );
    CREATE TABLE target_edges (type, start, end, id);
"""
_KEY = "kind = ? AND type = ? AND id = ?"
_ENTRY = "SELECT kind, type, id, target, branch, merged, conflict FROM rows"
# Nodes come before edges. Within a type: conflicts, then additions, changes and removals.
_CHANGES = """
    SELECT kind, type, id, target, CASE WHEN conflict IS NULL THEN merged ELSE branch END AS after,
           conflict, is_duplicate
    FROM rows WHERE conflict IS NOT NULL OR target IS NOT merged
    ORDER BY kind DESC, type, conflict IS NULL, target IS NOT NULL, after IS NULL, id
"""


class RowVersions(NamedTuple):
    key: RowKey
    target: bytes | None
    branch: bytes | None
    merged: bytes | None
    conflict: str | None

    def on(self, side: Side) -> bytes | None:
        return self.target if side == "target" else self.branch

    @property
    def is_on_one_side(self) -> bool:
        return (self.target is None) != (self.branch is None)

    @property
    def rows(self) -> list[Row]:
        """On the target and on the branch, where there is one."""
        return [read_row(line) for line in (self.target, self.branch) if line]


@contextlib.contextmanager
def temporary_store() -> Iterator[RowStore]:
    """With no name, SQLite makes a file that only we can open, and that no crash leaves behind."""
    try:
        with contextlib.closing(sqlite3.connect("")) as database:
            database.executescript(_TABLES)
            yield RowStore(database)
    except sqlite3.OperationalError as error:
        raise CredError(
            "unavailable",
            f"cannot keep the rows in a temporary file: {error}",
            "free some disk space, or set TMPDIR to a folder that has more",
        ) from None


class RowStore:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def clear(self) -> None:
        self._database.executescript("DELETE FROM rows; DELETE FROM target_edges")

    def put(self, version: Version, rows: Iterable[tuple[str, str, str, bytes | None]]) -> None:
        """Each is a key's three parts, and the line of an export."""
        self._database.executemany(
            f"INSERT INTO rows (kind, type, id, {version}) VALUES (?, ?, ?, ?) "
            f"ON CONFLICT (kind, type, id) DO UPDATE SET {version} = excluded.{version}",
            rows,
        )

    def put_entry(self, entry: RowVersions) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, NULL)",
            (*entry.key, *entry[1:]),
        )

    def put_target_edges(self, edges: Iterable[Row]) -> None:
        self._database.executemany(
            "INSERT INTO target_edges VALUES (?, ?, ?, ?)",
            ((edge.edge, edge.start, edge.end, edge.key.id) for edge in edges),
        )

    def take_branch_as_merged(self) -> None:
        self._database.execute("UPDATE rows SET merged = branch")

    def mark_conflict(self, key: RowKey, kind: str) -> None:
        self._database.execute(f"UPDATE rows SET conflict = ? WHERE {_KEY}", (kind, *key))

    def find(self, key: RowKey) -> RowVersions | None:
        return next(self._entries(_KEY, *key), None)

    def nodes_with_id(self, node_id: str, types: Collection[str]) -> list[RowVersions]:
        found = (self.find(RowKey("node", name, node_id)) for name in types)
        return [entry for entry in found if entry]

    def differing(self, type_key: TypeKey) -> Iterator[RowVersions]:
        """The rows of a type that are not the same on both sides."""
        return self._entries("kind = ? AND type = ? AND target IS NOT branch", *type_key)

    def conflicts(self) -> Iterator[RowVersions]:
        return self._entries("conflict IS NOT NULL ORDER BY kind DESC, type, id")

    def types(self) -> list[TypeKey]:
        return [TypeKey(*row) for row in self._select("SELECT DISTINCT kind, type FROM rows")]

    def types_with_new_edges(self) -> list[TypeKey]:
        query = "SELECT DISTINCT kind, type FROM rows WHERE kind = 'edge' AND target IS NULL"
        return [TypeKey(*row) for row in self._select(f"{query} AND merged IS NOT NULL")]

    def mark_duplicate_edges(self) -> None:
        """An edge that the merge removes does not count, since the new one takes its place."""
        database = self._database
        database.execute("CREATE INDEX IF NOT EXISTS by_ends ON target_edges (type, start, end)")
        for new in self._entries("kind = 'edge' AND target IS NULL AND merged IS NOT NULL"):
            edge = read_row(new.merged or b"")
            twins = self._select(
                "SELECT id FROM target_edges WHERE type = ? AND start = ? AND end = ?",
                *(edge.edge, edge.start, edge.end),
            )
            entries = (self.find(new.key._replace(id=twin)) for (twin,) in twins)
            if any(entry is None or entry.merged for entry in entries):
                database.execute(f"UPDATE rows SET is_duplicate = 1 WHERE {_KEY}", new.key)

    def changes(self) -> Iterator[Change]:
        for kind, name, row_id, old, new, conflict, is_duplicate in self._select(_CHANGES):
            before, after = old and read_row(old), new and read_row(new)
            if before and after and not conflict and not differing_properties(before, after):
                continue  # The same values were written in another way.
            yield Change(RowKey(kind, name, row_id), before, after, conflict, bool(is_duplicate))

    def digest_of_changes(self) -> str:
        digest = hashlib.sha256()
        for *row, conflict, _ in self._select(_CHANGES):
            digest.update(repr((*row, bool(conflict))).encode())
        return digest.hexdigest()

    def _entries(self, condition: str, *values: str) -> Iterator[RowVersions]:
        for kind, name, row_id, *versions in self._select(f"{_ENTRY} WHERE {condition}", *values):
            yield RowVersions(RowKey(kind, name, row_id), *versions)

    def _select(self, query: str, *values: str | None) -> sqlite3.Cursor:
        return self._database.execute(query, values)
