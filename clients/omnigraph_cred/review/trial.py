"""A merge on scratch branches, which changes neither the branch nor its target.

A server refuses a whole merge for one conflict. But rows that are equal on both sides do not
conflict, so the trial gives its copy of the target the branch's rows, and merges again.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review import conflicts
from omnigraph_cred.review.editing import RowEditor
from omnigraph_cred.review.graph import RemoteGraph, differing_types
from omnigraph_cred.review.rows import Side, TypeKey
from omnigraph_cred.review.scratch import scratch_copy
from omnigraph_cred.review.store import RowStore, RowVersions
from omnigraph_credd.wire.errors import CredError


class Moved(Exception):
    """A branch got a commit at a moment when that would have given a mixture."""


@contextlib.contextmanager
def copy_at(graph: RemoteGraph, branch: str, head: str) -> Iterator[str]:
    """A scratch branch that is at `head`, whatever is written to `branch` from now on."""
    with scratch_copy(graph, branch) as copy:
        if graph.history(copy).head != head:
            raise Moved(branch)
        yield copy


class Trial:
    def __init__(
        self, graph: RemoteGraph, schema: Schema, store: RowStore, branch: str, target: str
    ) -> None:
        """`branch` and `target` are scratch copies. The result is on `target`."""
        self._graph = graph
        self._schema = schema
        self._store = store
        self._branch = branch
        self._target = target
        self._on_branch = RowEditor(graph, schema, branch)
        self._on_target = RowEditor(graph, schema, target)

    def merge(self, at_first_conflict: Callable[[], None] = lambda: None) -> None:
        """Marks each conflict in the store, which by then must have the rows of both sides."""
        graph = self._graph
        types = differing_types(graph.types(self._branch), graph.types(self._target))
        self._on_target.make_writable(types)
        known = list(self._store.conflicts())
        if known:
            # The result will be written to after the merge.
            self._on_target.keep_writable(types)
        self.take("branch", known)
        reported = self._graph.merge(self._branch, self._target)
        if reported:
            at_first_conflict()
        has_rewritten = False
        while reported:
            marked = conflicts.mark_reported(self._store, reported)
            if marked:
                self.take("branch", marked)
            elif not has_rewritten:
                self._write_on_both(types)
                has_rewritten = True
            else:
                hint = "settle it by hand, on the branch"
                raise CredError("merge_conflict", reported[0].message, hint)
            reported = self._graph.merge(self._branch, self._target)

    def take(self, side: Side, entries: Sequence[RowVersions]) -> None:
        """Makes those rows of the result what they are on that side."""
        other: Side = "target" if side == "branch" else "branch"
        gone = (entry.on(other) for entry in entries if not entry.on(side))
        self._on_target.remove(filter(None, gone))
        needed = conflicts.new_ends(self._store, self._schema, entries) if side == "branch" else []
        lines = {entry.key: entry.on(side) for entry in (*entries, *needed)}
        nodes_first = sorted(lines, reverse=True)
        self._on_target.write(filter(None, map(lines.get, nodes_first)))

    def _write_on_both(self, types: set[TypeKey]) -> None:
        """0.8.0 compares blobs by their place in a file. The same load gives the same places."""
        lines = [entry.branch for entry in self._store.conflicts() if entry.branch]
        self._on_branch.make_writable(types)
        self._on_branch.write(lines)
        self._on_target.write(lines)
