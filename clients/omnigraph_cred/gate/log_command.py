"""`omnigraph-gate log`."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred.console import base
from omnigraph_credd.conventions.text import duration_in, timestamp

if TYPE_CHECKING:
    from omnigraph_cred.gate.log_reader import LoggedRequest

_OUTCOMES = ("ok", "written", "refused", "failed", "unknown")
# Rows are printed as they are read, so no column can wait to learn how wide it has to be.
_WIDTHS = {
    "TIME": 20,
    "ACTOR": 12,
    "OUTCOME": 7,
    "STATUS": 6,
    "ACTION": 14,
    "GRAPH": 6,
    "BRANCH": 8,
    "QUERY": 8,
    "CLIENT": 11,
    "COMMIT": 0,
}


def _moment(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    from datetime import UTC, datetime

    if text is None:
        return None
    seconds_ago = None if text.isdigit() else duration_in(text)
    if seconds_ago is not None:
        return timestamp(max(time.time() - seconds_ago, 0))
    try:
        moment = datetime.fromisoformat(text)
        return timestamp(max(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), 0))
    except (ValueError, OverflowError):
        raise click.BadParameter("write it like 2h, 2026-12-24 or 2026-12-24T09:00Z") from None


@base.command(
    "omnigraph-gate log gate-*.log --branch main --outcome written",
    "journalctl -u omnigraph-gate -o cat | omnigraph-gate log - --outcome refused --since 1d",
)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=base.PATH)
@click.option("--actor", "actors", metavar="NAME", multiple=True, help="With or without a prefix.")
@click.option("--graph", "graphs", metavar="GRAPH", multiple=True, help="The graph's id.")
@click.option(
    "--branch", "branches", metavar="BRANCH", multiple=True, help="For a merge, its target."
)
@click.option(
    "--outcome", "outcomes", type=click.Choice(_OUTCOMES), multiple=True, help="What came of it."
)
@click.option(
    "--since", metavar="TIME", callback=_moment, help="From this time in UTC, or this long ago."
)
@click.option("--until", metavar="TIME", callback=_moment, help="Before this time.")
@click.option("--all", "shows_all", is_flag=True, help="Print lines of every event, as JSON.")
def log(
    files: tuple[str, ...],
    actors: tuple[str, ...],
    graphs: tuple[str, ...],
    branches: tuple[str, ...],
    outcomes: tuple[str, ...],
    since: str | None,
    until: str | None,
    shows_all: bool,
) -> None:
    """Show the requests in the logs of one or more gates, oldest first.

    A FILE may be compressed with gzip, and - is standard input. A filter that is repeated takes any
    of its values. With --json, each request is one line of JSON.
    """
    from omnigraph_cred.gate import log_reader

    if "" in (*actors, *graphs, *branches):
        raise click.UsageError("an option's value is empty")
    wanted = log_reader.LogFilter(
        actors=actors, graphs=graphs, branches=branches, outcomes=outcomes, since=since, until=until
    )
    lines = log_reader.merged(files, _report.warn)
    each_line = (log_reader.LoggedRequest(line, []) for line in lines)
    found = filter(wanted.keeps, each_line if shows_all else log_reader.requests_in(lines))
    if shows_all or OutputMode.json:
        _print_json(found, as_logged=shows_all)
    else:
        _print_rows(found)


def _print_json(found: Iterable[LoggedRequest], *, as_logged: bool) -> None:
    import msgspec

    for request in found:
        try:
            fields = msgspec.json.decode(request.last.raw)
        except (ValueError, RecursionError):
            fields = msgspec.structs.asdict(request.last.fields)  # Some other field is damaged.
        fields["file"] = request.last.file
        if not as_logged:
            fields["outcome"] = request.outcome
        print(base.as_json(fields))


def _print_rows(found: Iterable[LoggedRequest]) -> None:
    is_first = True
    for request in found:
        if is_first:
            base.say(_row(_WIDTHS))
            is_first = False
        line = request.last.fields
        what = line.action or (line.method and f"{line.method}:{line.path}")
        who = (line.time, line.actor, request.outcome, line.status)
        where = (line.graph, line.branch_acted_on, line.query)
        base.say(_row((*who, what, *where, line.client, line.commit)))
    if is_first:
        _report.note("No request matches.")


def _row(cells: Iterable[object]) -> str:
    sized = zip(cells, _WIDTHS.values(), strict=True)
    return "  ".join(_as_one_word(str(cell or "-")).ljust(width) for cell, width in sized)


def _as_one_word(cell: str) -> str:
    """A caller chooses some cells, and must not be able to fill the next ones too."""
    return cell.replace(" ", "\\x20")
