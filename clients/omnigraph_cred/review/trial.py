"""A merge on scratch branches, which changes neither the branch nor its target.

A server refuses a whole merge for one conflict. But rows that are equal on both sides do not
conflict, so the trial makes them equal on its copies, and merges again.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review import conflicts
from omnigraph_cred.review.editing import RowEditor
from omnigraph_cred.review.graph import RemoteGraph
from omnigraph_cred.review.rows import Side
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
        self._store = store
        self._branch = branch
        self._target = target
        self._on_branch = RowEditor(graph, schema, branch)
        self._on_target = RowEditor(graph, schema, target)

    def merge(self, at_first_conflict: Callable[[], None] = lambda: None) -> None:
        """Marks each conflict in the store, which by then must have the rows of both sides."""
        self._make_equal(list(self._store.conflicts()))
        reported = self._graph.merge(self._branch, self._target)
        if reported:
            at_first_conflict()
        while reported:
            marked = conflicts.mark_reported(self._store, reported)
            if not marked:
                hint = "settle it by hand, on the branch"
                raise CredError("merge_conflict", reported[0].message, hint)
            self._make_equal(marked)
            reported = self._graph.merge(self._branch, self._target)

    def _make_equal(self, entries: Sequence[RowVersions]) -> None:
        """A row that only one side has is removed, since the other may lack what it needs."""
        self._on_target.remove(each.target for each in entries if each.target and not each.branch)
        self._on_branch.remove(each.branch for each in entries if each.branch and not each.target)
        self._on_branch.write(each.target for each in entries if each.target and each.branch)

    def keep(self, side: Side) -> None:
        """After `merge`, which left the target's row where both have one, and otherwise none."""
        kept = [
            entry.on(side)
            for entry in self._store.conflicts()
            if side == "branch" or entry.is_on_one_side
        ]
        self._on_target.write(filter(None, kept))
