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
from omnigraph_cred.agent.summary import Summary
from omnigraph_cred.child import environment, process
from omnigraph_cred.child.process import Child
from omnigraph_cred.lease.connection import LeaseConnection
from omnigraph_cred.lease.relay import LeaseRelay
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.loopback import LoopbackListener
from omnigraph_cred.sandbox import bubblewrap
from omnigraph_cred.sandbox.bubblewrap import Sandbox
from omnigraph_cred.sandbox.plan import Layout, TrustedPrograms
from omnigraph_credd.conventions.releases import MCP_BRANCH, MCP_GRAPH, PROGRAM, is_path_to_program
from omnigraph_credd.conventions.system import forbid_tracing
from omnigraph_credd.conventions.variables import LEASE_ID, LEASE_TARGET
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_WATCH_SECONDS = 0.1
_SUMMARY_SECONDS = 15
_SHOWN_WORDS, _SHOWN_LENGTH = 32, 200
# These would name another graph or branch than the lease's.
_DROPPED = ("OMNIGRAPH_PROFILE", MCP_GRAPH, MCP_BRANCH, LEASE_TARGET)


@dataclass(frozen=True, slots=True, kw_only=True)
class AgentFlags:
    command: tuple[str, ...]
    target: op.TargetFields
    write: str | None
    queries: tuple[str, ...]
    duration: str | None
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
    _fill_closed_streams()
    forbid_tracing()
    layout = _layout_for(flags) if flags.has_sandbox else None
    own_env, omnigraph = _for_daemon(layout, flags.command[0])
    daemon, listener = _report.connection_for_person(own_env), LoopbackListener()
    opened = daemon.call(
        op.LeaseOpen,
        proxy_url=listener.url,
        proxy_token=listener.token,
        command=tuple(word[:_SHOWN_LENGTH] for word in flags.command[:_SHOWN_WORDS]),
        omnigraph=omnigraph,
        write=flags.write,
        queries=flags.queries,
        duration=flags.duration,
        **flags.target,
    )
    try:
        sandbox = _sandbox_for(layout, opened)
        lease = LeaseConnection(opened, daemon, own_env)
    except CredError:
        daemon.call_bare(op.LeaseClose)
        raise
    relay = LeaseRelay(listener, lease)
    outcome = trio.run(_AgentRun(flags, lease, listener, relay, sandbox).run)
    if isinstance(outcome, CredError):
        raise outcome
    target = relay.branch.target if relay.branch else None
    return Ending(outcome, opened, target, own_env.get("PATH"))


def _fill_closed_streams() -> None:
    """Or a socket of ours could get a standard stream's number, and so be handed to the command."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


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
    def __init__(
        self,
        flags: AgentFlags,
        lease: LeaseConnection,
        listener: LoopbackListener,
        relay: LeaseRelay,
        sandbox: Sandbox | None,
    ) -> None:
        self._flags = flags
        self._lease = lease
        self._opened = lease.opened
        self._listener = listener
        self._sandbox = sandbox
        self._relay = relay
        self._exposed: Path | None = None

    async def run(self) -> int | CredError:
        """An error is returned, since a nursery would wrap it in a group."""
        outcome: int | CredError
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._lease.run)
                try:
                    outcome = await self._from_start_to_summary()
                except CredError as error:
                    outcome = error
                    await self._close()
                nursery.cancel_scope.cancel()
        except* KeyboardInterrupt:
            raise KeyboardInterrupt from None
        return outcome

    async def _from_start_to_summary(self) -> int:
        await self._make_branch()
        self._announce()
        with process.catching_signals() as signals, self._started() as started:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._relay.serve)
                nursery.start_soon(process.pass_on, signals, started.send_signal)
                if self._sandbox:
                    nursery.start_soon(self._watch_covers, self._sandbox, started)
                    nursery.start_soon(started.follow_stops)
                status = await started.wait()
                nursery.cancel_scope.cancel()
        reason = await self._close()
        # Whoever read our output may have left with the command. Its status still stands.
        with contextlib.suppress(OSError):
            await self._sum_up(reason)
        if self._exposed:
            raise CredError(
                "untrusted",
                f"the command was stopped: {self._exposed} was replaced, and was no longer hidden",
                "run it again; keep secrets out of the folders that it may write",
            )
        return status

    async def _make_branch(self) -> None:
        branch = self._relay.branch
        if branch is None:
            return
        if self._sandbox:
            self._sandbox.try_out()  # A command that cannot run should leave no branch behind.
        is_new = await branch.make()
        if is_new:
            _report.remark(f"Made the branch '{branch.name}'.")
        for warning in await branch.look(is_new=is_new):
            _report.warn(warning)

    def _announce(self) -> None:
        allowed, until = self._opened["scope"]["text"], self._opened["expires_at"]
        _report.remark(f"Lease {self._lease.id} allows {allowed}, until {until}.")
        _report.finish(None)

    @contextlib.contextmanager
    def _started(self) -> Iterator[Child]:
        opened, command = self._opened, self._flags.command
        inherited = environment.without_tokens(opened, opened["withheld"], opened["credential"])
        url = self._listener.url_for(opened["url"], opened["root"])
        env = {name: value for name, value in inherited.items() if name not in _DROPPED}
        env |= opened["variables"] | environment.proxy_variables(url, self._listener.token)
        env[LEASE_ID] = self._lease.id
        if self._relay.branch:
            env[LEASE_TARGET] = self._relay.branch.target
        with contextlib.ExitStack() as stack:
            stack.enter_context(process.lending_terminal())
            if self._sandbox:
                started = self._sandbox.start(command, env, opened["config"])
            else:
                env |= stack.enter_context(environment.temporary_home(opened["config"]))
                started = Child.without_sandbox(command, env)
            stack.callback(started.process.kill)
            yield started

    async def _watch_covers(self, sandbox: Sandbox, started: Child) -> None:
        """Stops the command if a secret comes within its reach."""
        socket = Path(self._lease.socket_path)
        socket_is_covered = sandbox.view.is_only_covered(socket)
        while self._exposed is None:
            await trio.sleep(_WATCH_SECONDS)
            self._exposed = sandbox.view.exposed()
            if socket_is_covered and not self._lease.has_daemon:
                self._exposed = socket  # The next daemon will bind it anew.
        started.process.kill()

    async def _close(self) -> str:
        """Returns why the lease has ended."""
        try:
            return (await self._lease.ask(op.LeaseClose))["reason"]
        except Refusal:
            return self._lease.reason

    async def _sum_up(self, reason: str) -> None:
        graph, tally, branch = self._relay.graph, self._relay.tally, self._relay.branch
        for warning in self._lease.warnings:
            _report.warn(warning)
        commits, unpublished = None, []
        if branch and tally.writes:
            with trio.move_on_after(_SUMMARY_SECONDS):
                commits = await branch.unmerged()
                unpublished = await graph.unpublished_on(branch.name)
        summary = Summary(
            opened=self._opened,
            reason=reason,
            tally=tally,
            commits=commits,
            unpublished=unpublished,
            target=branch.target if branch else None,
            config=self._flags.target.get("config"),
        )
        if _report.OutputMode.json:
            _report.note(json.dumps({"lease": summary.as_json()}))
        for line in summary.lines():
            _report.remark(line)
