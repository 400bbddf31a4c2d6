"""`agent` and `mcp`: lending a program one graph, or one branch of it."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from omnigraph_cred import _report
from omnigraph_cred.child.status import as_own
from omnigraph_cred.cli import targets
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.system import forbid_tracing
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_cred.agent.run import Ending
    from omnigraph_cred.agent.terms import Terms
    from omnigraph_cred.lease.held import LeaseRequest

_MCP_REQUIREMENT = "mcp>=2.4.1,<3"


def lease_options(default_time: str) -> Callable[[base.F], base.F]:
    """Adds the flags that say what a lease allows, and passes them on as one `request`."""
    options = base.together(
        click.option("--branch", metavar="NAME", help="Let it read only this branch."),
        click.option("--snapshot", metavar="ID", help="Let it read only this snapshot."),
        click.option(
            "--write", metavar="BRANCH", help="Let it change this branch, made if missing."
        ),
        click.option(
            "--query",
            "queries",
            metavar="NAME",
            multiple=True,
            help="Let it call only this stored query. Can be repeated.",
        ),
        click.option("--stored-only", is_flag=True, help="Let it call only stored queries."),
        click.option(
            "--for",
            "duration",
            metavar="TIME",
            help=f"How long the lease lasts. Default: {default_time}.",
        ),
    )

    def decorate(command: base.F) -> base.F:
        @functools.wraps(command)
        def with_request(**given: Any) -> Any:
            from omnigraph_cred.lease.held import LeaseRequest

            terms = {field.name: given.pop(field.name) for field in fields(LeaseRequest)}
            return command(request=LeaseRequest(**terms), **given)

        return options(with_request)  # type: ignore[return-value]

    return decorate


def _repeatable(flag: str, name: str, metavar: str, help: str) -> Callable[[base.F], base.F]:
    kind = base.PATH if metavar == "PATH" else None
    text = f"{help} Can be repeated."
    return click.option(flag, name, metavar=metavar, multiple=True, type=kind, help=text)


@base.command(
    "omnigraph-cred agent --graph prod/kb --write triage --preset claude",
    "omnigraph-cred agent --graph prod/kb --query people --preset strict -- ./report",
    context_settings={"allow_interspersed_args": False},
)
@click.argument("command", nargs=-1, type=click.UNPROCESSED)
@targets.target_options
@lease_options("8h")
@click.option(
    "--preset",
    metavar="NAME",
    help="Close all that it does not list: strict, claude, codex, opencode, or one of yours.",
)
@_repeatable("--allow-host", "hosts", "HOST[:PORT]", "Close the network, but for this host.")
@_repeatable("--allow-read", "readable", "PATH", "Let it read this too.")
@_repeatable("--allow-write", "writable", "PATH", "Let it write here too.")
@_repeatable("--hide", "hidden", "PATH", "Hide this file or folder too.")
@_repeatable("--pass-env", "passed", "NAME", "Under a preset, give it this variable too.")
@click.option("--explain", is_flag=True, help="Show what would be open, and run nothing.")
@click.option("--no-sandbox", is_flag=True, help="Run it unconfined. It can then get your tokens.")
@click.option(
    "--review", is_flag=True, help="Afterwards, show its changes and ask: merge, keep or discard."
)
def agent(
    command: tuple[str, ...],
    request: LeaseRequest,
    preset: str | None,
    hosts: tuple[str, ...],
    readable: tuple[str, ...],
    writable: tuple[str, ...],
    hidden: tuple[str, ...],
    passed: tuple[str, ...],
    explain: bool,
    no_sandbox: bool,
    review: bool,
) -> int:
    """Lend a command one graph, in a sandbox that keeps your real token out of its reach.

    The command may read that graph and, with --write, change one branch of it. It can never merge,
    create or delete a branch, apply a schema or export. It gets a loopback URL and a stand-in
    token, and can write files only in the working directory and a private /tmp.

    A preset also closes your home, your variables and the network, and keeps the model's key from
    the agent. It may bring a command of its own, to which the words after -- are added.
    """
    from omnigraph_cred.agent import run
    from omnigraph_cred.agent.terms import SandboxFlags, check_command, terms_of
    from omnigraph_cred.child.process import fill_closed_streams
    from omnigraph_cred.sandbox.sandbox import check_installed

    if not (command or preset is not None or explain):
        raise click.UsageError("Missing argument 'COMMAND...'.")
    if "" in (*command[:1], *readable, *writable, *hidden):
        raise click.UsageError("the command, or a path, is empty")
    confining = {"--hide": hidden, "--preset": preset is not None, "--allow-host": hosts}
    for flag, is_given in (confining | {"--allow-read": readable, "--explain": explain}).items():
        if no_sandbox and is_given:
            raise click.UsageError(f"{flag} needs the sandbox")
    _check_passed(passed, preset)
    if review and request.write in (None, MAIN):
        raise click.UsageError("--review needs --write, with a branch other than main")
    flags = SandboxFlags(
        command=command,
        preset=preset,
        hosts=hosts,
        readable=_paths(readable),
        writable=_paths(writable),
        hidden=_paths(hidden),
        passed_variables=passed,
        has_sandbox=not no_sandbox,
    )
    fill_closed_streams()
    forbid_tracing()
    with contextlib.closing(daemon()) as connection:
        terms = terms_of(flags, connection)
    if explain:
        return _explain(terms)
    check_command(terms.command)
    if flags.has_sandbox:
        check_installed()
    if terms.preset and terms.preset["needs_mcp"] and importlib.util.find_spec("mcp") is None:
        _report.warn(f"for the graph's tools, the agent needs: {_command_to_install_mcp()}")
    ending = run.run(request, terms, has_sandbox=flags.has_sandbox)
    if review and request.write and ending.target:
        _review(ending, request.target.get("config"), request.write, ending.target)
    return as_own(ending.status)


def _paths(typed: tuple[str, ...]) -> tuple[Path, ...]:
    return tuple(Path(os.path.expanduser(path)).absolute() for path in typed)


def _check_passed(names: tuple[str, ...], preset: str | None) -> None:
    if names and preset is None:
        raise click.UsageError("--pass-env needs --preset; without one, every variable is passed")
    for name in names:
        # It is not quoted, since NAME=value may hold a secret.
        if not (name.isascii() and name.isidentifier()):
            raise click.UsageError("--pass-env takes the name of a variable, without $ or a value")
        if name not in os.environ:
            _report.warn(f"--pass-env {name}: no such variable is set")


def _explain(terms: Terms) -> int:
    from omnigraph_cred.agent import explain

    explained = explain.explanation(terms)
    base.report(explained, *explain.lines(explained))
    return 0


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


@base.command(
    "claude mcp add omnigraph -- omnigraph-cred mcp --graph prod/kb --write triage",
    "omnigraph-cred mcp --graph prod/kb --stored-only",
)
@targets.graph_options
@lease_options("until the server ends")
def mcp(request: LeaseRequest) -> None:
    """Serve one graph to an MCP client, on standard input and output.

    Each stored query is a tool, and so are schema and query. With --write, so are mutate and load.
    The client gets no token. Inside `agent`, this uses that lease, and needs no flags.
    """
    try:
        from omnigraph_cred.mcp import server
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in ("mcp", "mcp_types", "jsonschema"):
            raise
        message = "the MCP library is not installed, or is too old"
        raise CredError("unavailable", message, f"run: {_command_to_install_mcp()}") from None
    server.run(request)


def _command_to_install_mcp() -> str:
    if Path(sys.prefix, "pipx_metadata.json").exists():
        return shlex.join(["pipx", "inject", Path(sys.prefix).name, _MCP_REQUIREMENT])
    if importlib.util.find_spec("pip") is None:
        return shlex.join(["uv", "pip", "install", "--python", sys.executable, _MCP_REQUIREMENT])
    return shlex.join([sys.executable, "-m", "pip", "install", _MCP_REQUIREMENT])
