"""Finds what a merge would change. Where that comes from depends on the server and the target.

From 0.14, a server has a diff. Before that there are only exports. If the target has not moved,
the branch's export is the merge's result. If it has, only a trial can tell whose change is whose.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import msgspec

from omnigraph_cred.omnigraph_api.history import History
from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review import conflicts
from omnigraph_cred.review.graph import (
    DiffEntry,
    DiffImage,
    RemoteGraph,
    TypeState,
    cut_short,
    differing_types,
    is_denied,
    not_understood,
)
from omnigraph_cred.review.rows import Row, RowKey, TypeKey, read_row
from omnigraph_cred.review.scratch import scratch_copy
from omnigraph_cred.review.store import RowStore, RowVersions, Version, temporary_store
from omnigraph_cred.review.trial import Moved, Trial, copy_at
from omnigraph_cred.sending.failures import ServerError
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire.errors import CredError, RemoteError

_ATTEMPTS = 3


@dataclass(slots=True, kw_only=True)
class Comparison:
    branch: str
    target: str
    history: History
    target_history: History
    store: RowStore
    schema: Schema = field(default_factory=Schema)
    target_types: dict[TypeKey, TypeState] = field(default_factory=dict)
    includes_targets_changes: bool = False
    """Whether it is a plain comparison, in which the target's own changes appear reversed."""
    notes: list[str] = field(default_factory=list)
    """What could not be found out."""


@contextlib.contextmanager
def compare(
    graph: RemoteGraph,
    branch: str,
    target: str,
    *,
    advance: Callable[[int], None],
    may_export: bool = True,
) -> Iterator[Comparison]:
    """`advance` is told of the rows that are read. No scratch branch is left when it yields."""
    with temporary_store() as store:
        for _ in range(_ATTEMPTS):
            store.clear()
            comparison = Comparison(
                branch=branch,
                target=target,
                history=graph.history(branch),
                target_history=graph.history(target),
                store=store,
            )
            try:
                _Reading(graph, comparison, advance, may_export).run()
            except Moved as moved:
                moving = moved.args[0]
                continue
            yield comparison
            return
    message = f"'{moving}' kept changing during the review, so nothing is shown"
    raise CredError("branch_moved", message, "wait until its writer has finished, and try again")


class _Reading:
    def __init__(
        self,
        graph: RemoteGraph,
        comparison: Comparison,
        advance: Callable[[int], None],
        may_export: bool,
    ) -> None:
        self._graph = graph
        self._result = comparison
        self._store = comparison.store
        self._advance = advance
        self._may_export = may_export

    def run(self) -> None:
        result = self._result
        result.target_types = self._graph.types(result.target)
        unpublished = self._graph.count_unpublished(result.branch)
        if unpublished:
            result.notes.append(
                f"The branch has {counted(unpublished, 'unpublished commit')}, which a merge "
                "leaves out, and which this review does not show."
            )
        if not result.history.missing_from(result.target_history):
            return
        schema = self._graph.schema()
        if schema is None:
            result.notes.append("You may not read the schema, so a date may show as a number.")
        result.schema = schema or Schema()
        target_has_moved = result.target_history.head not in result.history
        if self._graph.has_diff:
            self._from_diffs(target_has_moved)
        elif target_has_moved:
            self._from_trial_if_allowed()
        else:
            self._from_exports()
        self._store.mark_duplicate_edges()

    def _from_exports(self) -> None:
        result = self._result
        branch_types = self._graph.types(result.branch)
        types = differing_types(result.target_types, branch_types)
        try:
            self._export(result.target, "target", types, result.target_types)
            self._export(result.branch, "merged", types, branch_types)
        finally:
            # If a branch has moved, its rows need not add up either.
            self._check_heads()

    def _check_heads(self) -> None:
        result = self._result
        for name, was in ((result.branch, result.history), (result.target, result.target_history)):
            if self._graph.history(name).head != was.head:
                raise Moved(name)

    def _from_trial_if_allowed(self) -> None:
        try:
            self._from_trial()
        except ServerError as error:
            if not is_denied(error):
                raise
            self._store.clear()
            self._from_exports()
            self._note_plain(f"you may not try the merge on scratch branches ({error.hint})")

    def _from_trial(self) -> None:
        graph, result = self._graph, self._result
        with (
            copy_at(graph, result.branch, result.history.head) as branch,
            scratch_copy(graph, result.target) as target,
        ):
            result.target_history = graph.history(target)
            result.target_types, branch_types = graph.types(target), graph.types(branch)
            types = differing_types(result.target_types, branch_types)
            self._export(target, "target", types, result.target_types)
            has_conflicts = False

            def read_branch() -> None:
                nonlocal has_conflicts
                self._export(branch, "branch", types, branch_types)
                has_conflicts = True

            try:
                Trial(graph, result.schema, self._store, branch, target).merge(read_branch)
            except RemoteError as error:
                if not has_conflicts:
                    raise
                self._store.take_branch_as_merged()
                self._note_plain(f"its conflicts could not be set aside ({error.message[:200]})")
                return
            self._export(target, "merged", types, graph.types(target))
        if has_conflicts:
            conflicts.draw_in_neighbours(self._store, result.schema)

    def _note_plain(self, why: str) -> None:
        result = self._result
        result.includes_targets_changes = True
        result.notes.append(
            f"This is a plain comparison, because {why}. It includes the changes that "
            f"'{result.target}' has had of its own, reversed. A merge would keep those."
        )

    def _export(
        self, branch: str, version: Version, types: set[TypeKey], states: dict[TypeKey, TypeState]
    ) -> None:
        """A proxy can make a cut stream look whole, so the rows are counted too."""
        counts: Counter[tuple[str, str]] = Counter()
        for lines, rows, keys in self._exported(branch, types & states.keys()):
            wanted = [
                (*key, line) for key, line in zip(keys, lines, strict=True) if key[:2] in types
            ]
            self._store.put(version, wanted)
            counts.update(entry[:2] for entry in wanted)
            if version == "target":
                self._store.put_target_edges(row for row in rows if row.edge)
        if any(counts[each] != states[each].rows for each in types & states.keys()):
            raise cut_short(branch)

    def _exported(
        self, branch: str, types: set[TypeKey]
    ) -> Iterator[tuple[list[bytes], list[Row], list[RowKey]]]:
        for lines in self._graph.export(branch, types):
            try:
                rows = list(map(read_row, lines))
                keys = [row.key for row in rows]
            except (ValueError, RecursionError):
                raise not_understood("an export") from None
            self._advance(len(lines))
            yield lines, rows, keys

    def _from_diffs(self, target_has_moved: bool) -> None:
        result, store = self._result, self._store
        for key, base, on_branch in self._diff(result.branch, result.target, result.history.head):
            store.put_entry(RowVersions(key, base, on_branch, on_branch, None))
        if target_has_moved:
            reported = self._graph.conflicts(result.branch, result.target)
            for key, base, on_target in self._diff(result.target, result.branch, None):
                store.put_entry(_with_targets_change(store.find(key), key, base, on_target))
            if self._graph.history(result.branch).head != result.history.head:
                raise Moved(result.branch)
            for conflict in reported:
                if not conflicts.mark_reported(store, [conflict]) and conflict.id is None:
                    result.notes.append(f"The merge would be refused: {conflict.message}")
            conflicts.draw_in_neighbours(store, result.schema)
        self._read_targets_edges()

    def _diff(
        self, source: str, target: str, head: str | None
    ) -> Iterator[tuple[RowKey, bytes | None, bytes | None]]:
        """Each row that `source` has changed, before and after. All pages must be of one commit."""
        try:
            for page in self._graph.diff(source, target):
                head = head or page.to_commit_id
                if page.to_commit_id != head:
                    raise Moved(source)
                self._advance(len(page.changes))
                for entry in page.changes:
                    key = RowKey(entry.kind, entry.type.name, entry.id)
                    yield key, _as_line(entry, entry.before), _as_line(entry, entry.after)
        except ServerError as error:
            if is_denied(error):
                self._check_heads()  # A gate refuses the later pages of a branch that has moved.
            raise

    def _read_targets_edges(self) -> None:
        """A diff does not have the edges that stay."""
        result, types = self._result, set(self._store.types_with_new_edges())
        if not types:
            return
        if self._may_export:
            try:
                for _, rows, _ in self._exported(result.target, types):
                    self._store.put_target_edges(row for row in rows if row.edge)
                return
            except ServerError as error:
                if not is_denied(error):
                    raise
        result.notes.append(
            f"Without the right `export` on '{result.target}', it is not known whether that "
            "already has any of the new edges."
        )


def _with_targets_change(
    of_branch: RowVersions | None, key: RowKey, base: bytes | None, on_target: bytes | None
) -> RowVersions:
    if of_branch is None:
        return RowVersions(key, on_target, base, on_target, None)
    on_branch = of_branch.branch
    if on_branch == on_target:
        return RowVersions(key, on_target, on_branch, on_target, None)
    if on_branch is None or on_target is None:
        return RowVersions(key, on_target, on_branch, None, "delete_vs_update")
    kind = "divergent_insert" if base is None else "divergent_update"
    return RowVersions(key, on_target, on_branch, on_target, kind)


def _as_line(entry: DiffEntry, image: DiffImage | None) -> bytes | None:
    """As an export has it, and always in one order, so that equal rows are equal lines."""
    if image is None:
        return None
    row = Row(data=image.properties, id=entry.id)
    if entry.kind == "node":
        row.type = entry.type.name
    elif image.endpoints:
        row.edge, row.start, row.end = entry.type.name, image.endpoints.start, image.endpoints.end
    else:
        raise not_understood("a page of a diff")
    return msgspec.json.encode(row, order="deterministic")
