"""Merges one commit of a branch, and no later one.

No release has a conditional merge. But nobody else writes to a scratch copy of the branch, so the
copy's head is checked, and the copy is merged.
"""

from __future__ import annotations

import contextlib
import re
import time
from collections.abc import Iterator

from omnigraph_cred import _report
from omnigraph_cred.review import conflicts
from omnigraph_cred.review.compare import Comparison, compare
from omnigraph_cred.review.graph import RemoteGraph, is_denied
from omnigraph_cred.review.rows import Conflict, Side
from omnigraph_cred.review.trial import Moved, Trial, copy_at
from omnigraph_cred.sending.failures import ServerError
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire.errors import CredError, UnavailableError

# A merge whose answer was lost may still be running.
_PAUSES_BEFORE_LOOKING = (0, 1, 3)
_STOPPED_HALFWAY = re.compile(r"table version \d+ already exists")


def merge_commit(graph: RemoteGraph, branch: str, head: str, target: str) -> list[Conflict]:
    """If there are conflicts, nothing has changed. Raises `Moved` if `head` is no longer that."""
    with _copy_if_allowed(graph, branch, head) as source:
        return _merge(graph, source, head, target)


def merge_keeping(graph: RemoteGraph, comparison: Comparison, side: Side) -> list[Conflict]:
    """Settles the comparison's conflicts on scratch branches, and merges the result."""
    store, schema = comparison.store, comparison.schema
    with (
        copy_at(graph, comparison.branch, comparison.history.head) as branch,
        copy_at(graph, comparison.target, comparison.target_history.head) as result,
    ):
        trial = Trial(graph, schema, store, branch, result)
        trial.merge()
        conflicts.draw_in_neighbours(store, schema)
        trial.take(side, list(store.conflicts()))
        return _merge(graph, result, graph.history(result).head, comparison.target)


@contextlib.contextmanager
def _copy_if_allowed(graph: RemoteGraph, branch: str, head: str) -> Iterator[str]:
    with contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(copy_at(graph, branch, head))
        except ServerError as error:
            if not is_denied(error):
                raise
            source = branch
            if graph.history(branch).head != head:
                raise Moved(branch) from None
        yield source


def _merge(graph: RemoteGraph, source: str, head: str, target: str) -> list[Conflict]:
    try:
        reported = _ask_until_finished(graph, source, target)
    except (UnavailableError, ServerError) as error:
        if isinstance(error, ServerError) and error.status < 500:
            raise
        _confirm_after(error, graph, source, head, target)
        reported = []
    if not reported:
        _check_nothing_slipped_in(graph, source, head, target)
    return reported


def _ask_until_finished(graph: RemoteGraph, source: str, target: str) -> list[Conflict]:
    """0.8.0 stops halfway if the source wrote a type without changing it.

    Asked again, it finishes the merge. If the source changed no type at all, it fails every time.
    """
    for _ in range(2):
        try:
            return graph.merge(source, target)
        except ServerError as error:
            if not _STOPPED_HALFWAY.search(error.message):
                raise
            failure = error
    with compare(graph, source, target, advance=lambda _: None) as comparison:
        if any(comparison.store.changes()):
            raise failure
    return []


def _confirm_after(
    failure: CredError, graph: RemoteGraph, source: str, head: str, target: str
) -> None:
    """Raises unless the commits show that the merge happened."""
    for pause in _PAUSES_BEFORE_LOOKING:
        time.sleep(pause)
        try:
            unmerged = graph.history(source).missing_from(graph.history(target))
        except CredError:
            outcome = "it is not known whether the merge happened"
            continue
        if all(commit.id != head for commit in unmerged):
            _report.warn(f"the merge's answer was lost, but '{target}' has it: {failure.message}")
            return
        outcome = f"'{target}' does not have the merge so far"
    hint = "review the branch again, since a server may yet finish a merge that it has begun"
    raise CredError(failure.code, f"{failure.message}; {outcome}", hint)


def _check_nothing_slipped_in(graph: RemoteGraph, source: str, head: str, target: str) -> None:
    try:
        history = graph.history(source)
        late = history.since(head)
        unmerged = history.missing_from(graph.history(target)) if late else []
    except CredError as error:
        _report.warn(f"the merge is done, but could not be checked afterwards: {error.message}")
        return
    slipped = [commit.id for commit in late if commit not in unmerged]
    if slipped:
        raise CredError(
            "branch_moved",
            f"THE MERGE HAPPENED, WITH {counted(len(slipped), 'COMMIT').upper()} THAT NOBODY "
            f"REVIEWED: {', '.join(slipped)} reached '{source}' just before it",
            f"check '{target}' now; with the right `branch_create`, this cannot happen",
        )
