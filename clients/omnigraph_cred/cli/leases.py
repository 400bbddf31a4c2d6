"""`leases`: seeing, opening and ending what agents are lent."""

from __future__ import annotations

import itertools
import json
import shlex
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import targets
from omnigraph_cred.cli.agent import lease_options
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, json_option
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import RESTART, CredError

if TYPE_CHECKING:
    from omnigraph_cred.lease.held import LeaseRequest

_COMMAND_WIDTH = 40
_MOST_HOURS_SHOWN = 999
_FOLLOW_SECONDS = 0.25


@click.group(
    invoke_without_command=True,
    subcommand_metavar="[COMMAND] [ARGS]...",
    epilog=example("omnigraph-cred leases", "omnigraph-cred leases revoke 3fa9c1d2"),
)
@json_option
@click.pass_context
def leases(context: click.Context) -> None:
    """Show the leases that are running."""
    if context.invoked_subcommand:
        return
    result = daemon().call(op.Leases)
    headers = ("ID", "SCOPE", "COMMAND", "LEFT", "ALLOWED", "REFUSED")
    if_empty = "No lease is running. `omnigraph-cred audit` shows the earlier ones."
    base.report_table(result, headers, list(map(_lease_row, result["leases"])), if_empty)


def _lease_row(lease: op.LeaseRow) -> tuple[object, ...]:
    command = shlex.join(lease["command"])
    if len(command) > _COMMAND_WIDTH:
        command = command[: _COMMAND_WIDTH - 1] + "…"
    left = _time_left(lease["seconds_left"])
    return lease["id"], lease["scope"]["text"], command, left, lease["allowed"], lease["refused"]


def _time_left(seconds: int) -> str:
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    if hours > _MOST_HOURS_SHOWN:
        return f"{hours // 24}d"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{seconds:02}s"


@base.command(
    "omnigraph-cred leases open --graph prod/kb --write triage --env-file lease.env",
    group=leases,
    name="open",
)
@targets.graph_options
@lease_options("8h")
@click.option(
    "--listen",
    metavar="ADDRESS",
    default="127.0.0.1:0",
    help="HOST:PORT or unix:PATH. Default: a free port on loopback.",
)
@click.option("--url", metavar="URL", help="The lease's address, as the other side sees it.")
@click.option(
    "--env-file", metavar="FILE", type=base.PATH, help="Write the variables here, with mode 0600."
)
def open_lease(request: LeaseRequest, listen: str, url: str | None, env_file: str | None) -> None:
    """Hold a lease for a container or another host, until Ctrl-C.

    Its variables are printed in the form that a shell and `docker run --env-file` both read.
    """
    from omnigraph_cred.lease import for_elsewhere

    def show(variables: dict[str, str]) -> None:
        if _report.OutputMode.json:
            print(json.dumps({"env": variables}), flush=True)
        else:
            print(for_elsewhere.as_env_file(variables), end="", flush=True)

    if env_file == "":
        raise click.UsageError("--env-file is empty")
    for_elsewhere.run(request, listen, url, Path(env_file) if env_file else None, show)


@base.command(
    "omnigraph-cred leases log 3fa9c1d2",
    "omnigraph-cred leases log 3fa9c1d2 -n 20 --follow",
    group=leases,
)
@click.argument("lease", metavar="ID")
@click.option(
    "-n", "--lines", "last", metavar="N", type=click.IntRange(0, 10**12), help="Only the last N."
)
@click.option("-f", "--follow", is_flag=True, help="Go on with new ones until the lease ends.")
def log(lease: str, last: int | None, follow: bool) -> None:
    """Show each request of a lease, oldest first. The lease may have ended.

    With --json and --follow, each request is one line of JSON.
    """
    pages = _pages_of(lease, last, follow)
    if not _report.OutputMode.json:
        _print_rows(pages)
    elif follow:
        for record in itertools.chain.from_iterable(pages):
            print(base.as_json(record), flush=True)
    else:
        _print_as_one_document(pages)


def _pages_of(lease: str, last: int | None, follow: bool) -> Iterator[list[op.AuditRecord]]:
    page = daemon().call(op.LeaseLog, lease=lease, last=last, follow=follow)
    if (follow or last is not None) and "end_offset" not in page:
        raise CredError("unavailable", "the running daemon is too old for -n or --follow", RESTART)
    left = None if follow else last
    while True:
        yield page["records"][:left]
        offset = page["next_offset"]
        if left is not None and (left := left - len(page["records"])) <= 0:
            return  # The log of a busy lease has grown meanwhile.
        if offset is None:
            if not (follow and page["is_running"]):
                return
            time.sleep(_FOLLOW_SECONDS)
            offset = page["end_offset"]
        page = daemon().call(op.LeaseLog, lease=lease, offset=offset, follow=follow)


def _print_rows(pages: Iterable[list[op.AuditRecord]]) -> None:
    from omnigraph_cred.console.tables import TablePrinter

    table = TablePrinter(("TIME", "ROUTE", "QUERY", "BRANCH", "STATUS", "OUTCOME"))
    for records in filter(None, pages):
        table.show(base.as_cells(map(_request_row, records)))
        sys.stdout.flush()
    if not table.has_rows:
        table.show([])


def _print_as_one_document(pages: Iterator[list[op.AuditRecord]]) -> None:
    """Nothing is printed before the first page has come, since asking for that may fail."""
    records = itertools.chain(next(pages), itertools.chain.from_iterable(pages))
    first, between = ("\n  ", ",\n  ") if sys.stdout.isatty() else ("", ", ")
    print(end='{"records": [')
    for number, record in enumerate(records):
        print(end=(between if number else first) + base.as_json(record))
    print("]}")


def _request_row(record: op.AuditRecord) -> tuple[object, ...]:
    snapshot, outcome, reason = map(record.get, ("snapshot", "outcome", "reason"))
    branch = record.get("branch") or (snapshot and f"snapshot {snapshot}")
    verdict = f"{outcome}: {reason}" if reason else outcome
    if record.get("last_time"):
        verdict = f"{verdict} ({record.get('count')} in all, until {record['last_time']})"
    when, route, query, status = map(record.get, ("time", "route", "query", "status"))
    return when, route, query, branch, status, verdict


@base.command("omnigraph-cred leases revoke 3fa9c1d2", group=leases)
@click.argument("lease", metavar="ID")
def revoke(lease: str) -> None:
    """End a lease now. Its command runs on, and gets 401."""
    ending = daemon().call(op.LeaseRevoke, lease=lease)
    base.report(ending, f"Lease {ending['lease']} has ended: {ending['reason']}.")
