"""The library's lease. One background thread serves all of a process's leases.

So a lease is served while its program blocks, whichever event loop that has, or none.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.child.environment import temporary_home
from omnigraph_cred.lease.held import HeldLease, LeaseRequest
from omnigraph_credd.conventions.releases import PROGRAM
from omnigraph_credd.wire.errors import CredError, as_told


@dataclass(frozen=True, slots=True, kw_only=True)
class LeaseSummary:
    """What was done under a lease. These are the fields that `agent --json` prints."""

    id: str
    ended: str
    allowed: int
    refused: int
    writes: int
    branch: str | None
    commits: list[dict[str, str | None]] | None
    unpublished: list[dict[str, str | None]]
    commands: dict[str, str]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Lease:
    """The use of one graph, which `Client.lease` lends for the time of a block."""

    id: str
    url: str
    """The graph's URL under the lease, on loopback."""
    token: str = field(repr=False)
    """A stand-in, which works only at `url`."""
    env: Mapping[str, str] = field(repr=False)
    """For a child process, to lay over `os.environ`. It blanks each variable that has a token."""
    _summary: Future[LeaseSummary] = field(repr=False)

    @property
    def summary(self) -> LeaseSummary:
        """Once the block has ended."""
        if not self._summary.done():
            raise CredError("usage", "the lease is still open", "read its summary after the block")
        return self._summary.result()


class _Background:
    """The thread, which starts with the first lease. A child of a fork has neither."""

    def __init__(self) -> None:
        self._starting = threading.Lock()
        self._token: trio.lowlevel.TrioToken | None = None
        self.leases: set[HeldLease] = set()

    def call_soon(self, function: Callable[..., object], *arguments: object) -> None:
        with self._starting:
            if self._token is None:
                started: Future[trio.lowlevel.TrioToken] = Future()
                threading.Thread(
                    target=_run_loop, args=(started,), name="omnigraph-leases", daemon=True
                ).start()
                self._token = started.result()
        self._token.run_sync_soon(function, *arguments)

    def leave_parent(self) -> None:
        """Our copies of its sockets would keep the parent's leases open after its death."""
        for lease in self.leases:
            lease.close()
        self._starting, self._token, self.leases = threading.Lock(), None, set()


def _run_loop(started: Future[trio.lowlevel.TrioToken]) -> None:
    async def wait() -> None:
        started.set_result(trio.lowlevel.current_trio_token())
        await trio.sleep_forever()

    try:
        trio.run(wait)
    except Exception as error:
        started.set_exception(error)


_background = _Background()
os.register_at_fork(after_in_child=_background.leave_parent)


class BackgroundLease:
    """Entering and leaving both block. It may be left at any time, and from any thread."""

    def __init__(
        self,
        request: LeaseRequest,
        connect: Callable[[], Connection],
        env: Mapping[str, str],
        warn: Callable[[str], None],
    ) -> None:
        self._request = request
        self._connect = connect
        self._env = env
        self._warn = warn
        self._pid = os.getpid()
        self._was_entered = False
        self._lease: Future[Lease] = Future()
        self._summary: Future[LeaseSummary] = Future()
        self._block = trio.CancelScope()

    def __enter__(self) -> Lease:
        if self._was_entered:
            raise CredError("usage", "a lease cannot be opened twice", "call `lease` again")
        self._was_entered = True
        try:
            return self._open()
        except OSError as error:
            raise as_told(error, "opening the lease") from None

    def _open(self) -> Lease:
        # Its arguments may hold a secret, so only the program's name is shown.
        program = os.path.basename(sys.argv[0]) if sys.argv else ""
        held = HeldLease(
            self._request,
            self._connect(),
            ("python", program) if program else ("python",),
            env=self._env,
            omnigraph=shutil.which(PROGRAM, path=self._env.get("PATH")),
            warn=self._warn,
        )
        try:
            _background.call_soon(trio.lowlevel.spawn_system_task, self._hold, held)
            return self._lease.result()
        except KeyboardInterrupt:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        """If it is still being entered, the lease ends as soon as it can."""
        self._end_soon()
        if os.getpid() == self._pid and self._lease.done() and not self._lease.exception():
            self._summary.result()

    def _end_soon(self) -> None:
        # In a child of a fork, the lease is the parent's.
        if os.getpid() == self._pid:
            _background.call_soon(self._block.cancel)

    async def _hold(self, held: HeldLease) -> None:
        """No error may leave it, since that would stop every lease of the process."""
        _background.leases.add(held)
        try:
            with contextlib.ExitStack() as stack:
                async with held.running():
                    with self._block:
                        if held.branch:
                            await held.branch.make(lambda _: None, self._warn)
                        home = temporary_home(held.opened["config"])
                        self._lease.set_result(self._public(held, stack.enter_context(home)))
                        await trio.sleep_forever()
            self._summary.set_result(LeaseSummary(**held.summary.as_json()))
            if not self._lease.done():
                message = "the lease's block was left before it had opened"
                raise CredError("usage", message, "call `lease` again")
        except Exception as error:
            (self._summary if self._lease.done() else self._lease).set_exception(error)
        finally:
            _background.leases.discard(held)

    def _public(self, held: HeldLease, home: Mapping[str, str]) -> Lease:
        wanted = dict.fromkeys(os.environ, "") | held.child_environment()
        changes = {name: value for name, value in wanted.items() if os.environ.get(name) != value}
        env = changes | held.variables() | dict(home)
        token = held.listener.token
        return Lease(id=held.id, url=held.url, token=token, env=env, _summary=self._summary)
