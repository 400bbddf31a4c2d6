"""`branches`, `review`, `merge` and `discard`: what a person does with an agent's branch."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred.cli import targets
from omnigraph_cred.console import base, questions
from omnigraph_credd.conventions.variables import LEASE_ID, LEASE_TARGET
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_cred.review.graph import RemoteGraph
    from omnigraph_cred.review.pair import BranchPair
    from omnigraph_cred.review.rows import Side

_LEFT_EARLY = "You left before the end, so this does not count as a review."
_branch_argument = click.argument("name", metavar="BRANCH")
_into_option = click.option(
    "--into",
    metavar="BRANCH",
    help="The target. Default: the branch that a lease made it from, or else main.",
)


def _pair(target: op.TargetFields, name: str, into: str | None) -> BranchPair:
    from omnigraph_cred.review.graph import RemoteGraph
    from omnigraph_cred.review.pair import BranchPair

    return BranchPair.find(RemoteGraph(target), name, into)


def _is_under_lease() -> bool:
    return bool(os.environ.get(LEASE_ID))


def _refuse_under_lease(what: str) -> None:
    """The lease refuses these requests too. This says so before any is sent."""
    if _is_under_lease():
        hint = "leave that to the person who lent you the branch"
        raise CredError("untrusted", f"under a lease, nobody may {what} a branch", hint)


@base.command("omnigraph-cred branches --graph prod/kb")
@targets.graph_options
def branches(target: op.TargetFields) -> None:
    """List a graph's branches.

    AHEAD counts the commits that are not merged yet, and LEASE is the last one of yours that made
    or wrote the branch.
    """
    from omnigraph_cred.review.graph import RemoteGraph

    graph = RemoteGraph(target)
    found = [row for name in _branch_names(graph) if (row := _branch_row(graph, name))]
    keys = ("name", "commit", "time", "actor", "ahead", "lease")
    headers = ("BRANCH", "COMMIT", "TIME", "ACTOR", "AHEAD", "LEASE")
    rows = [[row.get(key) for key in keys] for row in found]
    base.report_table({"branches": found}, headers, rows)


def _branch_names(graph: RemoteGraph) -> list[str]:
    from omnigraph_cred.review.graph import is_denied

    try:
        return graph.branches()
    except CredError as error:
        known = sorted(record["name"] for record in graph.known()["branches"])
        if not (is_denied(error) and known):
            raise
        _report.warn("you may not list every branch, so these are only those that you worked on")
        return known


def _branch_row(graph: RemoteGraph, name: str) -> dict[str, object] | None:
    """None for a branch that has gone since it was listed."""
    from omnigraph_cred.review.graph import is_denied
    from omnigraph_cred.review.pair import BranchPair

    try:
        pair = BranchPair.find(graph, name, None)
    except CredError as error:
        if error.code == "unknown_branch":
            return None
        # A name that we would send to no server is a usage error.
        if not (is_denied(error) or error.code == "usage"):
            raise
        unknown = dict.fromkeys(("commit", "time", "actor", "target", "ahead", "lease"))
        return {"name": name, **unknown}
    head, has_target = pair.history.commits[0], pair.target != name
    return {
        "name": name,
        "commit": head.id,
        "time": head.time,
        "actor": head.actor,
        "target": pair.target if has_target else None,
        "ahead": len(pair.unmerged_as_far_as_known()) if has_target else None,
        "lease": pair.lease,
    }


@base.command(
    "omnigraph-cred review triage --graph prod/kb",
    "omnigraph-cred review triage --type Person --format csv",
)
@_branch_argument
@_into_option
@click.option("--stat", is_flag=True, help="Show only the counts and the warnings.")
@click.option(
    "--type", "types", metavar="TYPE", multiple=True, help="Show only this type. Can be repeated."
)
@click.option(
    "--format",
    "form",
    type=click.Choice(("text", "jsonl", "csv", "json")),
    default="text",
    help="The output format.",
)
@targets.graph_options
def review(
    name: str,
    into: str | None,
    stat: bool,
    types: tuple[str, ...],
    form: str,
    target: op.TargetFields,
) -> None:
    """Show what a merge of BRANCH would change. Neither branch is changed.

    A review that shows everything is remembered, and `merge` then merges just that.
    """
    from omnigraph_cred.review import commands

    form = "json" if OutputMode.json else form
    if stat and form in ("jsonl", "csv"):
        raise click.UsageError(f"--format {form} lists changes, and --stat leaves them out")
    is_lent = _is_under_lease()
    if is_lent and into is None:
        into = os.environ.get(LEASE_TARGET)
    pair = _pair(target, name, into)
    if is_lent and not pair.graph.has_diff:
        raise CredError(
            "untrusted",
            "before 0.14 a server has no diff, so a review needs exports, which no lease allows",
            "query your branch to check your work; a person will review it",
        )
    shown = commands.review(
        pair, output=sys.stdout, form=form, only_counts=stat, types=types, may_export=not is_lent
    )
    if shown.is_whole and not is_lent:
        commands.remember(pair, shown.review)
    elif not (shown.is_whole or stat or types):
        _report.remark(_LEFT_EARLY)


@base.command(
    "omnigraph-cred merge triage --graph prod/kb --delete",
    "omnigraph-cred merge triage --keep target",
)
@_branch_argument
@_into_option
@click.option("--if-commit", metavar="ID", help="Merge only if BRANCH is at this commit.")
@click.option(
    "--keep", type=click.Choice(("branch", "target")), help="Settle every conflict for this side."
)
@click.option("--delete", is_flag=True, help="Delete BRANCH afterwards.")
@click.option("--yes", is_flag=True, help="Merge although no review is on record.")
@targets.graph_options
def merge(
    name: str,
    into: str | None,
    if_commit: str | None,
    keep: Side | None,
    delete: bool,
    yes: bool,
    target: op.TargetFields,
) -> None:
    """Merge BRANCH, as you reviewed it.

    If it has moved since your review, nothing is merged. A conflict changes nothing either.
    """
    from omnigraph_cred.review import commands

    _refuse_under_lease("merge")
    if if_commit == "":
        raise click.UsageError("--if-commit is empty")
    pair = _pair(target, name, into)
    commands.merge(pair, if_commit=if_commit, keep=keep, delete=delete, yes=yes)


@base.command("omnigraph-cred discard triage --graph prod/kb")
@_branch_argument
@click.option("--yes", is_flag=True, help="Do not ask, even if it has unmerged commits.")
@targets.graph_options
def discard(name: str, yes: bool, target: op.TargetFields) -> None:
    """Delete BRANCH, with the commits that are not merged."""
    from omnigraph_cred.review import commands

    _refuse_under_lease("discard")
    commands.discard(_pair(target, name, None), yes=yes)


def after_agent(target: op.TargetFields, url: str, name: str, into: str) -> None:
    """For `agent --review`. `url` is the graph's, as it was before the agent ran."""
    from omnigraph_cred.review import commands
    from omnigraph_cred.review.graph import RemoteGraph
    from omnigraph_cred.review.pair import BranchPair

    graph = RemoteGraph(target)
    if graph.url != url:
        message = f"the config now sends those flags to {graph.url}, and the lease had {url}"
        raise CredError("untrusted", message, "see what has changed it, and then run `review`")
    pair = BranchPair.find(graph, name, into)
    if not pair.unmerged():
        return
    if not questions.can_ask():
        # Standard output is the agent's. Nobody may be reading, so this review is not remembered.
        commands.review(pair, output=sys.stderr, form="json" if OutputMode.json else "text")
        _report.remark(f"There is no terminal to ask at, so '{name}' is kept.")
        return
    shown = commands.review(pair, output=sys.stdout if sys.stdout.isatty() else sys.stderr)
    if shown.is_whole:
        commands.remember(pair, shown.review)
    else:
        _report.remark(_LEFT_EARLY)
    questions.drop_typed_ahead()
    answer = questions.choose_word(f"What now for '{name}'?", ("merge", "keep", "discard"), "keep")
    pair, commit = BranchPair.find(graph, name, into), shown.review["commit"]
    if answer == "merge":
        keep = _side_to_keep() if shown.conflicts else None
        commands.merge(pair, if_commit=commit, keep=keep, delete=True, yes=False)
    elif answer == "discard":
        commands.discard(pair, yes=pair.history.head == commit)
    else:
        _report.remark(f"Kept '{name}'.")


def _side_to_keep() -> Side:
    answer = questions.choose_word("Which side wins the conflicts?", ("branch", "target"), None)
    return "branch" if answer == "branch" else "target"
