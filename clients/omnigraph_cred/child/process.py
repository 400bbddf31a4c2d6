"""A command that runs beside a relay, and the signals that are meant for it."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from pathlib import Path

import trio

from omnigraph_cred.child.status import cannot_run

PASSED_ON = (
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
)
_PR_SET_PDEATHSIG = 1
_LOOK_SECONDS = 0.1


class Child:
    def __init__(self, process: subprocess.Popen[bytes], pid: int) -> None:
        """`process` is the one that we started. In a sandbox the command has another `pid`."""
        self.process = process
        self._pid = pid

    @classmethod
    def without_sandbox(cls, command: Sequence[str], env: Mapping[str, str]) -> Child:
        """On Linux it is killed if we are, provided that this is the main thread."""
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

        def tie_to_parent() -> None:
            if prctl:
                prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)

        try:
            process = subprocess.Popen(command, env=env, preexec_fn=tie_to_parent)
        except OSError as error:
            raise cannot_run(command, error) from None
        return cls(process, process.pid)

    def send_signal(self, number: int) -> None:
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, number)

    async def wait(self) -> int:
        """Its status, negative for a signal. A sandbox reports a signal as 128 and its number."""
        return await trio.to_thread.run_sync(self.process.wait, abandon_on_cancel=True)

    async def follow_stops(self) -> None:
        """Suspends the whole job when the command suspends itself, as an editor does on Ctrl-Z.

        Its own signal cannot leave a sandbox, so the user's shell would never get the terminal.
        """
        was_stopped = False
        while True:
            await trio.sleep(_LOOK_SECONDS)
            is_stopped = self._is_stopped()
            # Just after `fg` we may be running before the command is, so one look is not enough.
            if is_stopped and was_stopped and _in_foreground():
                os.killpg(os.getpgrp(), signal.SIGTSTP)
                is_stopped = False
            was_stopped = is_stopped

    def _is_stopped(self) -> bool:
        try:
            return b"\nState:\tT" in Path(f"/proc/{self._pid}/status").read_bytes()
        except OSError:
            return False


def parent_of(pid: int) -> int | None:
    """None if the process has ended, or /proc does not show it."""
    try:
        # The state and the parent follow the program's name, which may hold anything.
        state, parent = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[:2]
    except OSError:
        return None
    return None if state in b"ZX" else int(parent)


def fill_closed_streams() -> None:
    """Or a socket of ours could get a standard stream's number, and so be handed to the command."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


@contextlib.contextmanager
def catching_signals() -> Iterator[AsyncIterator[int]]:
    """Catches those that `pass_on` is for. Enter it before the command starts.

    `nohup` ignores SIGHUP for us. It is then left alone, so that the command ignores it too.

    trio's own receiver would raise an unread signal again at the end. A Ctrl-C that ended the
    command before we had read it would then end us too.
    """
    numbers = set(PASSED_ON)
    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        numbers.remove(signal.SIGHUP)
    sender, caught = trio.open_memory_channel[int](math.inf)
    loop = trio.lowlevel.current_trio_token()

    def catch(number: int, _frame: object) -> None:
        loop.run_sync_soon(sender.send_nowait, number)

    handlers = {number: signal.signal(number, catch) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


async def pass_on(signals: AsyncIterator[int], send: Callable[[int], None]) -> None:
    async for number in signals:
        # The terminal sends these two to the child itself, and twice would read as insisting.
        if number not in (signal.SIGINT, signal.SIGQUIT) or not _in_foreground():
            send(number)


def _in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


@contextlib.contextmanager
def lending_terminal() -> Iterator[None]:
    """A shell in a sandbox takes the terminal, and cannot see our process to give it back."""
    was_ours = _in_foreground()
    try:
        yield
    finally:
        if was_ours:
            with contextlib.suppress(OSError):
                _take_terminal_if_orphaned()


def _take_terminal_if_orphaned() -> None:
    """If the user's shell has it, as after `bg`, it stays there."""
    with open("/dev/tty", "rb", buffering=0) as terminal:
        try:
            os.killpg(os.tcgetpgrp(terminal.fileno()), 0)
        except ProcessLookupError:
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
            try:
                os.tcsetpgrp(terminal.fileno(), os.getpgrp())
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)
