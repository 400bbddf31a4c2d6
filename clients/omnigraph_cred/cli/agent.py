"""`agent` and `leases`: lending a program one graph, or one branch of it."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from omnigraph_cred.child.status import as_own, check_runnable
from omnigraph_cred.cli import targets
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, json_option
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire import op

if TYPE_CHECKING:
    from omnigraph_cred.agent.run import Ending

_COMMAND_WIDTH = 40


@base.command(
    "omnigraph-cred agent --graph prod/kb --write triage --for 1h -- ./my-agent",
    "omnigraph-cred agent --graph prod/kb --query people -- ./report",
    context_settings={"allow_interspersed_args": False},
)
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
@targets.target_options
@click.option("--branch", metavar="NAME", help="Let it read only this branch.")
@click.option("--snapshot", metavar="ID", help="Let it read only this snapshot.")
@click.option("--write", metavar="BRANCH", help="Let it change this branch, made if missing.")
@click.option(
    "--query",
    "queries",
    metavar="NAME",
    multiple=True,
    help="Let it call only this stored query. Can be repeated.",
)
@click.option("--for", "duration", metavar="TIME", help="How long the lease lasts. Default: 8h.")
@click.option(
    "--allow-write",
    "writable",
    metavar="DIR",
    multiple=True,
    type=click.Path(exists=True, readable=False),
    help="Let it write here too. Can be repeated.",
)
@click.option(
    "--hide",
    "hidden",
    metavar="PATH",
    multiple=True,
    type=base.PATH,
    help="Hide this file or folder too. Can be repeated.",
)
@click.option("--no-sandbox", is_flag=True, help="Run it unconfined. It can then get your tokens.")
@click.option(
    "--review", is_flag=True, help="Afterwards, show its changes and ask: merge, keep or discard."
)
def agent(
    command: tuple[str, ...],
    target: op.TargetFields,
    write: str | None,
    queries: tuple[str, ...],
    duration: str | None,
    writable: tuple[str, ...],
    hidden: tuple[str, ...],
    no_sandbox: bool,
    review: bool,
) -> int:
    """Lend a command one graph, in a sandbox that keeps your real token out of its reach.

    The command may read that graph and, with --write, change one branch of it. It can never merge,
    create or delete a branch, apply a schema or export. It gets a loopback URL and a stand-in
    token, and can write files only in the working directory and a private /tmp.
    """
    from omnigraph_cred.agent import run

    if "" in (command[0], *hidden):
        raise click.UsageError("the command, or a path to hide, is empty")
    if no_sandbox and hidden:
        raise click.UsageError("--hide needs the sandbox")
    if review and write in (None, MAIN):
        raise click.UsageError("--review needs --write, with a branch other than main")
    check_runnable(command)
    flags = run.AgentFlags(
        command=command,
        target=target,
        write=write,
        queries=queries,
        duration=duration,
        writable=tuple(Path(path).absolute() for path in writable),
        hidden=tuple(Path(os.path.expanduser(path)).absolute() for path in hidden),
        has_sandbox=not no_sandbox,
    )
    ending = run.run(flags)
    if review and write and ending.target:
        _review(ending, target.get("config"), write, ending.target)
    return as_own(ending.status)


def _review(ending: Ending, config: str | None, branch: str, into: str) -> None:
    """Nothing that the agent left behind may choose the graph, the pager or a `command` source."""
    from omnigraph_cred.cli.review import after_agent

    if ending.search_path is not None:
        os.environ["PATH"] = ending.search_path
    choice = ending.opened["choice"]
    target: op.TargetFields = {
        "server": choice["server"],
        "graph": choice["graph"],
        "profile": choice["profile"],
        "config": config,
        "project": ending.opened["project_file"] is not None,
    }
    after_agent(target, ending.opened["url"], branch, into)


@click.group(
    invoke_without_command=True,
    subcommand_metavar="[COMMAND] [ARGS]...",
    epilog=example("omnigraph-cred leases", "omnigraph-cred leases revoke 3fa9c1d2"),
)
@json_option
@click.pass_context
def leases(context: click.Context) -> None:
    """Show the leases that `agent` has running."""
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
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{seconds:02}s"


@base.command("omnigraph-cred leases log 3fa9c1d2", group=leases)
@click.argument("lease", metavar="ID")
def log(lease: str) -> None:
    """Show each request of a lease, oldest first. The lease may have ended."""
    records = list(_records_of(lease))
    headers = ("TIME", "ROUTE", "QUERY", "BRANCH", "STATUS", "OUTCOME")
    base.report_table({"records": records}, headers, list(map(_request_row, records)))


def _records_of(lease: str) -> Iterator[op.AuditRecord]:
    offset: int | None = 0
    while offset is not None:
        page = daemon().call(op.LeaseLog, lease=lease, offset=offset)
        yield from page["records"]
        offset = page["next_offset"]


def _request_row(record: op.AuditRecord) -> tuple[object, ...]:
    snapshot, outcome, reason = map(record.get, ("snapshot", "outcome", "reason"))
    branch = record.get("branch") or (snapshot and f"snapshot {snapshot}")
    verdict = f"{outcome}: {reason}" if reason else outcome
    time, route, query, status = map(record.get, ("time", "route", "query", "status"))
    return time, route, query, branch, status, verdict


@base.command("omnigraph-cred leases revoke 3fa9c1d2", group=leases)
@click.argument("lease", metavar="ID")
def revoke(lease: str) -> None:
    """End a lease now. Its command runs on, and gets 401."""
    ending = daemon().call(op.LeaseRevoke, lease=lease)
    base.report(ending, f"Lease {ending['lease']} has ended: {ending['reason']}.")
