"""What `review`, `merge` and `discard` do, with their checks and their questions."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Collection, Iterator
from typing import NamedTuple, TextIO

from omnigraph_cred import _report
from omnigraph_cred.console import base, pager, questions
from omnigraph_cred.console.base import daemon
from omnigraph_cred.console.progress import progress
from omnigraph_cred.omnigraph_api.history import SHORTEST_ID, History
from omnigraph_cred.review import merge as merging
from omnigraph_cred.review import scratch, values
from omnigraph_cred.review.compare import Comparison, compare
from omnigraph_cred.review.pair import BranchPair
from omnigraph_cred.review.report import ReviewReport
from omnigraph_cred.review.rows import Conflict, Side
from omnigraph_cred.review.trial import Moved
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError


class Shown(NamedTuple):
    review: op.ReviewFields
    conflicts: int
    is_whole: bool
    """Whether every change was shown."""


@contextlib.contextmanager
def _compared(pair: BranchPair, *, may_export: bool = True) -> Iterator[Comparison]:
    pair.check_distinct()
    scratch.remove_leftovers(pair.graph)
    with contextlib.ExitStack() as stack:
        with progress("Comparing", unit="rows") as advance:
            comparing = compare(
                pair.graph, pair.branch, pair.target, advance=advance, may_export=may_export
            )
            comparison = stack.enter_context(comparing)
        yield comparison


def review(
    pair: BranchPair,
    *,
    output: TextIO,
    form: str = "text",
    only_counts: bool = False,
    types: Collection[str] = (),
    may_export: bool = True,
) -> Shown:
    with _compared(pair, may_export=may_export) as comparison:
        report = ReviewReport(comparison, types, pair.lease)
        is_whole = not (only_counts or types)
        if form == "text":
            is_whole &= pager.show(report.summary() if only_counts else report.text(), output)
        elif form == "json":
            report.write_json(output, with_changes=not only_counts)
        else:
            for warning in report.warnings():
                _report.warn(warning)
            (report.write_csv if form == "csv" else report.write_jsonl)(output)
        output.flush()
        return Shown(_fields_of(comparison), report.counts.conflicts, is_whole)


def _fields_of(comparison: Comparison) -> op.ReviewFields:
    is_exact = not comparison.includes_targets_changes
    return {
        "target": comparison.target,
        "commit": comparison.history.head,
        "target_commit": comparison.target_history.head if is_exact else None,
        "changes": comparison.store.digest_of_changes(),
    }


def remember(pair: BranchPair, shown: op.ReviewFields) -> None:
    daemon().call(op.BranchReviewed, url=pair.graph.url, name=pair.branch, review=shown)


def merge(
    pair: BranchPair, *, if_commit: str | None, keep: Side | None, delete: bool, yes: bool
) -> None:
    pair.check_distinct()
    if delete:
        _refuse_main(pair)
    _refuse_while_lent(pair)
    reviewed, head = pair.last_review, pair.history.head
    expected = _commit_named(pair, if_commit) if if_commit else reviewed and reviewed["commit"]
    if expected and expected != head:
        raise _moved(pair, pair.history, expected)
    commits = len(pair.unmerged())
    if commits:
        if not (expected or yes):
            _ask_without_review(pair)
        try:
            settled = _merge_head(pair, keep)
        except Moved as moved:
            raise _moved_meanwhile(pair, moved) from None
        said = f"Merged {counted(commits, 'commit')} of '{pair.branch}' into '{pair.target}'."
        if settled:
            kept = pair.branch if keep == "branch" else pair.target
            said += f" In {counted(settled, 'conflict')}, '{kept}' was kept."
    else:
        settled, said = 0, f"'{pair.target}' already has all of '{pair.branch}'."
    result = {
        "branch": pair.branch,
        "target": pair.target,
        "commit": head,
        "commits": commits,
        "conflicts_settled": settled,
        "deleted": False,
    }
    try:
        if delete:
            _delete(pair)
            result["deleted"], said = True, f"{said} Deleted '{pair.branch}'."
    finally:
        base.report(result, said)


def _commit_named(pair: BranchPair, start: str) -> str:
    """The start of an id must fit one commit, or it could stand for a later one."""
    if len(start) < SHORTEST_ID and start not in pair.history:
        message = f"--if-commit needs at least {SHORTEST_ID} characters of the commit's id"
        raise CredError("usage", message, "give it as the review showed it")
    found = pair.history.starting_with(start)
    if len(found) > 1:
        message = f"{len(found)} commits of '{pair.branch}' begin like that, so it may have moved"
        raise CredError("branch_moved", message, f"run: {pair.command('review')}")
    return found[0] if found else start


def _moved(pair: BranchPair, history: History, expected: str) -> CredError:
    if expected in history:
        later = counted(len(history.since(expected)), "commit")
        message = f"'{pair.branch}' has moved by {later} since {history.short_id(expected)}"
    else:
        message = f"'{pair.branch}' is at {history.head}, and does not have the commit expected"
    return CredError(
        "branch_moved", f"{message}; nothing was changed", f"run: {pair.command('review')}"
    )


def _moved_meanwhile(pair: BranchPair, moved: Moved) -> CredError:
    if moved.args[0] == pair.branch:
        return _moved(pair, pair.graph.history(pair.branch), pair.history.head)
    message = f"'{pair.target}' moved while the merge was being prepared; nothing was changed"
    return CredError("branch_moved", message, "try again")


def _refuse_while_lent(pair: BranchPair) -> None:
    for writer in pair.graph.known()["writers"]:
        if writer["branch"] == pair.branch:
            raise CredError(
                "branch_in_use",
                f"the lease {writer['lease']} can still write '{pair.branch}'",
                f"wait for it to end, or run: omnigraph-cred leases revoke {writer['lease']}",
            )


def _ask_without_review(pair: BranchPair) -> None:
    if not questions.can_ask():
        raise CredError(
            "usage",
            f"no review of '{pair.branch}' into '{pair.target}' is on record",
            f"add --yes or --if-commit ID, or first run: {pair.command('review')}",
        )
    shown = review(pair, output=sys.stderr, only_counts=True)
    if shown.review["commit"] != pair.history.head:
        raise _moved(pair, pair.graph.history(pair.branch), pair.history.head)
    _confirm(f"Merge '{pair.branch}' into '{pair.target}'?")


def _confirm(question: str) -> None:
    if not questions.confirm(question, default=False):
        raise CredError(
            "usage", "you answered no, so nothing was changed", "run it again when ready"
        )


def _merge_head(pair: BranchPair, keep: Side | None) -> int:
    """Returns how many conflicts were settled."""
    graph, reviewed = pair.graph, _exact_review(pair)
    scratch.remove_leftovers(graph)
    if reviewed and reviewed["target_commit"] != graph.history(pair.target).head:
        with _compared(pair) as comparison:
            if not keep:
                _refuse_conflicts(pair, _conflicts_in(comparison))
            _check_as_reviewed(pair, comparison)
    reported = merging.merge_commit(graph, pair.branch, pair.history.head, pair.target)
    settled = 0
    if reported and keep:
        with _compared(pair) as comparison:
            _check_as_reviewed(pair, comparison)
            reported = merging.merge_keeping(graph, comparison, keep)
            settled = sum(1 for _ in comparison.store.conflicts())
    _refuse_conflicts(pair, reported)
    return settled


def _exact_review(pair: BranchPair) -> op.ReviewFields | None:
    """The review of this very commit, unless it was a plain comparison."""
    reviewed = pair.last_review
    is_exact = reviewed and reviewed["commit"] == pair.history.head and reviewed["target_commit"]
    return reviewed if is_exact else None


def _check_as_reviewed(pair: BranchPair, comparison: Comparison) -> None:
    """A commit on the target can change what the same commit of the branch would do."""
    if comparison.history.head != pair.history.head:
        raise Moved(pair.branch)
    reviewed = _exact_review(pair)
    if reviewed and reviewed["changes"] != comparison.store.digest_of_changes():
        message = (
            f"'{pair.target}' has moved, and the changes are no longer those that you reviewed"
        )
        raise CredError("branch_moved", message, f"run: {pair.command('review')}")


def _conflicts_in(comparison: Comparison) -> list[Conflict]:
    return [
        Conflict(kind, kind.replace("_", " "), f"{entry.key.kind}:{entry.key.type}", entry.key.id)
        for entry in comparison.store.conflicts()
        if (kind := entry.conflict)
    ]


def _refuse_conflicts(pair: BranchPair, reported: list[Conflict]) -> None:
    if reported:
        _list_conflicts(reported)
        raise CredError(
            "merge_conflict",
            f"{counted(len(reported), 'conflict')} with '{pair.target}'; nothing was changed",
            f"see both sides with `{pair.command('review')}`, and then merge with --keep branch "
            "or --keep target",
        )


def _list_conflicts(reported: list[Conflict]) -> None:
    rows = [
        {
            "kind": each.type_key.kind,
            "type": each.type_key.name,
            "id": each.id,
            "conflict": each.kind,
            "message": each.message,
        }
        for each in reported
    ]
    lines = (
        values.visible(f"! {each.type_key.name} {values.as_name(each.id or '-')}  {each.message}")
        for each in reported
    )
    base.report({"conflicts": rows}, *lines)


def _refuse_main(pair: BranchPair) -> None:
    if pair.branch == MAIN:
        raise CredError("usage", "'main' cannot be deleted", "name another branch")


def discard(pair: BranchPair, *, yes: bool) -> None:
    _refuse_main(pair)
    _refuse_while_lent(pair)
    commits = len(pair.unmerged_as_far_as_known()) + pair.graph.count_unpublished(pair.branch)
    has = f"'{pair.branch}' has {counted(commits, 'unmerged commit')}"
    if commits and not (yes or questions.can_ask()):
        raise CredError("usage", has, "to delete it all the same, add --yes")
    _report.remark(f"{has}.")
    if commits and not yes:
        _confirm("Delete it?")
    _delete(pair)
    result = {"branch": pair.branch, "commit": pair.history.head, "unmerged_commits": commits}
    base.report(result, f"Deleted '{pair.branch}'.")


def _delete(pair: BranchPair) -> None:
    """A commit that came after the user decided is not lost with the branch."""
    graph = pair.graph
    scratch.remove_leftovers(graph)  # A branch that has a child cannot be deleted.
    _refuse_while_lent(pair)
    later = graph.history(pair.branch).since(pair.history.head)
    if later:
        message = f"'{pair.branch}' has just gained {counted(len(later), 'commit')}, so it is kept"
        raise CredError("branch_moved", message, f"run: {pair.command('review')}")
    graph.delete(pair.branch)
    daemon().call(op.BranchGone, url=graph.url, name=pair.branch)
