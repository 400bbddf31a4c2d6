"""`agent`, from start to end: open a lease, run the command beside its relay, and sum up."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import trio

from omnigraph_cred import _report
from omnigraph_cred.child import environment, process
from omnigraph_cred.child.process import Child
from omnigraph_cred.lease import finding
from omnigraph_cred.lease.held import HeldLease, LeaseRequest
from omnigraph_cred.sandbox import bubblewrap
from omnigraph_cred.sandbox.bubblewrap import Sandbox
from omnigraph_cred.sandbox.plan import Layout, TrustedPrograms
from omnigraph_credd.conventions.releases import PROGRAM, is_path_to_program
from omnigraph_credd.conventions.system import forbid_tracing
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_WATCH_SECONDS = 0.1


@dataclass(frozen=True, slots=True, kw_only=True)
class AgentFlags:
    command: tuple[str, ...]
    lease: LeaseRequest
    writable: tuple[Path, ...]
    hidden: tuple[Path, ...]
    has_sandbox: bool


class Ending(NamedTuple):
    status: int
    """The command's, negative for a signal."""
    opened: op.LeaseOpenReply
    target: str | None
    """The branch that the written one is meant to be merged into."""
    search_path: str | None
    """PATH, without the folders that the command could write."""


def run(flags: AgentFlags) -> Ending:
    process.fill_closed_streams()
    forbid_tracing()
    layout = _layout_for(flags) if flags.has_sandbox else None
    own_env, omnigraph = _for_daemon(layout, flags.command[0])
    daemon = _report.connection_for_person(own_env)
    lease = HeldLease(flags.lease, daemon, flags.command, env=own_env, omnigraph=omnigraph)
    status = trio.run(_AgentRun(flags.command, lease, layout).run)
    return Ending(status, lease.opened, lease.summary.target, own_env.get("PATH"))


def _layout_for(flags: AgentFlags) -> Layout:
    bubblewrap.check_installed()
    try:
        folder = Path.cwd()
    except OSError:
        raise CredError("usage", "the working directory is gone", "change to another") from None
    program = shutil.which(flags.command[0])
    return Layout(folder=folder, program=program, writable=flags.writable, hidden=flags.hidden)


def _for_daemon(layout: Layout | None, program: str) -> tuple[Mapping[str, str], str | None]:
    """The variables that the daemon is given, and the `omnigraph` whose release it may ask.

    It runs that, and a `command` source, outside the sandbox.
    """
    trust = TrustedPrograms(layout)
    if is_path_to_program(program) and trust.allows(program):
        omnigraph: str | None = program
    else:
        omnigraph = trust.find(PROGRAM)
    env = {**os.environ, "PATH": trust.search_path()} if layout else os.environ
    return env, omnigraph


def _sandbox_for(layout: Layout | None, opened: op.LeaseOpenReply) -> Sandbox | None:
    if layout is None:
        _report.warn(
            "with --no-sandbox the command can get your real tokens, and do without the lease"
        )
        return None
    layout = replace(
        layout,
        secret_paths=opened["secret_paths"],
        source_programs=opened["source_programs"],
        project_file=opened["project_file"],
    )
    sandbox = Sandbox(layout, _report.warn)
    if sandbox.forbids_unix_sockets:
        _report.warn(bubblewrap.NO_UNIX_SOCKETS)
    return sandbox


class _AgentRun:
    def __init__(self, command: tuple[str, ...], lease: HeldLease, layout: Layout | None) -> None:
        self._command = command
        self._lease = lease
        self._layout = layout
        self._exposed: Path | None = None

    async def run(self) -> int:
        lease = self._lease
        async with lease.running():
            sandbox = _sandbox_for(self._layout, lease.opened)
            if lease.branch:
                if sandbox:
                    sandbox.try_out()  # A command that cannot run should leave no branch behind.
                await lease.branch.make(_report.remark, _report.warn)
            _report.remark(lease.announcement)
            _report.finish(None)
            async with trio.open_nursery() as nursery:
                if sandbox is None:
                    await nursery.start(finding.tell_descendants, lease.variables())
                status = await self._run_command(sandbox)
                nursery.cancel_scope.cancel()
        lease.summary.tell()
        if self._exposed:
            raise CredError(
                "untrusted",
                f"the command was stopped: {self._exposed} was replaced, and was no longer hidden",
                "run it again; keep secrets out of the folders that it may write",
            )
        return status

    async def _run_command(self, sandbox: Sandbox | None) -> int:
        with process.catching_signals() as signals, self._started(sandbox) as started:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(process.pass_on, signals, started.send_signal)
                if sandbox:
                    nursery.start_soon(self._watch_covers, sandbox, started)
                    nursery.start_soon(started.follow_stops)
                status = await started.wait()
                nursery.cancel_scope.cancel()
        return status

    @contextlib.contextmanager
    def _started(self, sandbox: Sandbox | None) -> Iterator[Child]:
        lease, env = self._lease, self._lease.child_environment()
        config = lease.opened["config"]
        with contextlib.ExitStack() as stack:
            stack.enter_context(process.lending_terminal())
            if sandbox:
                variables = json.dumps(lease.variables())
                files = {"config.yaml": config, finding.VARIABLES_FILE: variables}
                started = sandbox.start(self._command, env, files)
            else:
                env |= stack.enter_context(environment.temporary_home(config))
                started = Child.without_sandbox(self._command, env)
            stack.callback(started.process.kill)
            yield started

    async def _watch_covers(self, sandbox: Sandbox, started: Child) -> None:
        """Stops the command if a secret comes within its reach."""
        connection = self._lease.connection
        socket = Path(connection.socket_path)
        socket_is_covered = sandbox.view.is_only_covered(socket)
        while self._exposed is None:
            await trio.sleep(_WATCH_SECONDS)
            self._exposed = sandbox.view.exposed()
            if socket_is_covered and not connection.has_daemon:
                self._exposed = socket  # The next daemon will bind it anew.
        started.process.kill()
