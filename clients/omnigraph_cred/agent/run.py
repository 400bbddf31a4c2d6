"""`agent`, from start to end: open a lease, run the command beside its relay, and sum up."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import trio

from omnigraph_cred import _report
from omnigraph_cred.agent import keys, surroundings
from omnigraph_cred.agent.network import ClosedNetwork
from omnigraph_cred.agent.terms import Terms
from omnigraph_cred.child import environment, process
from omnigraph_cred.child.process import Child
from omnigraph_cred.lease import finding
from omnigraph_cred.lease.held import HeldLease, LeaseRequest
from omnigraph_cred.lease.summary import Summary
from omnigraph_cred.sandbox import notes
from omnigraph_cred.sandbox.bubblewrap import Orders
from omnigraph_cred.sandbox.layout import Layout, TrustedPrograms
from omnigraph_cred.sandbox.run_unasked import MOST_FOLDERS
from omnigraph_cred.sandbox.sandbox import Sandbox, no_longer_hidden, survey_of
from omnigraph_cred.sandbox.view import Kind
from omnigraph_credd.conventions.releases import PROGRAM, is_path_to_program
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_WATCH_SECONDS = 0.1


class Ending(NamedTuple):
    status: int
    """The command's, negative for a signal."""
    opened: op.LeaseOpenReply
    target: str | None
    """The branch that the written one is meant to be merged into."""
    search_path: str | None
    """PATH, without the folders that the command could write."""


def run(request: LeaseRequest, terms: Terms, *, has_sandbox: bool) -> Ending:
    own_env, omnigraph = _for_daemon(terms.layout if has_sandbox else None, terms.command[0])
    daemon = _report.connection_for_person(own_env)
    for key in terms.ports.keys.values():
        keys.credential_of(key, daemon)  # Only now can a person be asked to unlock it.
    lease = HeldLease(request, daemon, terms.command, env=own_env, omnigraph=omnigraph)
    status = trio.run(_AgentRun(terms, lease, own_env, has_sandbox=has_sandbox).run)
    return Ending(status, lease.opened, lease.summary.target, own_env.get("PATH"))


def _for_daemon(layout: Layout | None, program: str) -> tuple[Mapping[str, str], str | None]:
    """The variables that the daemon is given, and the `omnigraph` whose release it may ask.

    It runs that, and a `command` source, outside the sandbox.
    """
    trust = TrustedPrograms(layout)
    if is_path_to_program(program) and trust.allows(program):
        omnigraph: str | None = program
    else:
        omnigraph = trust.find(PROGRAM)
    env = {**os.environ, "PATH": trust.search_path} if layout else os.environ
    return env, omnigraph


class _AgentRun:
    def __init__(
        self, terms: Terms, lease: HeldLease, own_env: Mapping[str, str], *, has_sandbox: bool
    ) -> None:
        self._terms = terms
        self._has_sandbox = has_sandbox
        self._lease = lease
        self._layout = replace(
            terms.layout,
            secret_paths=lease.opened["secret_paths"],
            source_programs=lease.opened["source_programs"],
            project_file=lease.opened["project_file"],
        )
        self._survey = survey_of(self._layout, has_sandbox=has_sandbox)
        self._network = None
        if self._layout.has_own_network:
            self._network = ClosedNetwork(lease, terms.hosts, terms.ports, own_env)
        self._sandbox: Sandbox | None = None
        self._stopped_for: CredError | None = None

    async def run(self) -> int:
        if not self._survey.is_complete:
            _report.warn(
                f"only the nearest {MOST_FOLDERS:,} folders are searched for hooks and the like"
            )
        async with self._lease.running(), trio.open_nursery() as nursery:
            run_command = self._in_sandbox if self._has_sandbox else self._without_sandbox
            status = await run_command(nursery)
            nursery.cancel_scope.cancel()
            changed = self._changed_files()
        self._summary(changed).tell()
        if self._stopped_for:
            raise self._stopped_for
        return status

    async def _without_sandbox(self, nursery: trio.Nursery) -> int:
        _report.warn(
            "with --no-sandbox the command can get your real tokens, and do without the lease"
        )
        lease = self._lease
        await self._announce()
        await nursery.start(finding.tell_descendants, lease.variables())
        with environment.temporary_home(lease.opened["config"]) as for_home:
            env = lease.child_environment() | for_home
            return await self._run_command(lambda: Child.without_sandbox(self._terms.command, env))

    async def _in_sandbox(self, nursery: trio.Nursery) -> int:
        sandbox = self._sandbox = Sandbox(self._layout, self._survey)
        for warning in (*sandbox.warnings(), *self._terms.ports.warnings):
            _report.warn(warning)
        # The branch comes second: a sandbox that cannot start should leave none behind.
        with sandbox.prepared(self._orders(sandbox)) as prepared:
            if self._network:
                nursery.start_soon(self._network.serve, prepared.listeners)
            await self._announce()
            sandbox.keep_up()
            return await self._run_command(prepared.run)

    def _orders(self, sandbox: Sandbox) -> Orders:
        lease, terms = self._lease, self._terms
        of_lease = lease.variables()
        files = {
            "config.yaml": lease.opened["config"],
            finding.VARIABLES_FILE: json.dumps(of_lease),
        }
        env = surroundings.variables(terms, lease.child_environment(), of_lease)
        git_files, git_variables = surroundings.for_git(terms, sandbox.git_ignores(), env)
        return Orders(
            command=terms.command,
            env=env | git_variables,
            files=files | git_files,
            seeds=surroundings.seeds(terms),
            ports=self._network.ports if self._network else (),
        )

    async def _announce(self) -> None:
        lease, preset = self._lease, self._terms.preset
        if lease.branch:
            await lease.branch.make(_report.remark, _report.warn)
        _report.remark(lease.announcement)
        for key in self._terms.ports.keys.values():
            _report.remark(f"It uses the key of {key.origin} at {key.endpoint}, and never sees it.")
        if preset and preset["brokered"] and not self._terms.ports.keys:
            _report.remark(keys.advice_without(preset["brokered"][0]))
        if self._sandbox and not preset:
            _report.remark(notes.READ_ONLY_HOME)
        _report.finish(None)

    async def _run_command(self, start: Callable[[], Child]) -> int:
        with contextlib.ExitStack() as stack:
            signals = stack.enter_context(process.catching_signals())
            stack.enter_context(process.lending_terminal())
            started = start()
            stack.callback(started.process.kill)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(process.pass_on, signals, started.send_signal)
                if self._sandbox:
                    nursery.start_soon(self._watch, self._sandbox, started)
                    nursery.start_soon(started.follow_stops)
                status = await started.wait()
                nursery.cancel_scope.cancel()
        return status

    async def _watch(self, sandbox: Sandbox, started: Child) -> None:
        """Stops the command if a secret comes within its reach."""
        connection = self._lease.connection
        socket = Path(connection.socket_path)
        socket_is_covered = sandbox.view.is_mount(socket, Kind.COVER)
        try:
            while connection.has_daemon or not socket_is_covered:
                await trio.sleep(_WATCH_SECONDS)
                sandbox.keep_up()
            self._stopped_for = no_longer_hidden(socket)  # The next daemon will bind it anew.
        except CredError as error:
            self._stopped_for = error
        started.process.kill()

    def _changed_files(self) -> list[str]:
        changed = self._survey.again().changed_since(self._survey)
        protection = self._sandbox.protection if self._sandbox else None
        if protection:
            changed = list(filter(protection.could_be_changed, changed))
        return [os.path.relpath(path, self._layout.folder) for path in changed]

    def _summary(self, changed: list[str]) -> Summary:
        refused = self._network.refused_hosts if self._network else None
        return replace(self._lease.summary, refused_hosts=refused, changed_files=changed)
