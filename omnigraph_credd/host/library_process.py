"""Blocking libraries run in a child process, which unlike a thread can be killed at a deadline.

Requests and replies are frames on its standard input and output, so no secret is in an argv.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Generic, TypeVar, cast

import trio

from omnigraph_credd.conventions.queue_timeout import QueueTimeout
from omnigraph_credd.host import process
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError

Question = TypeVar("Question", bound=Mapping[str, object])
Answer = TypeVar("Answer", bound=Mapping[str, object])


class LibraryProcess(Generic[Question, Answer]):
    """The daemon's end. The child starts at the first call, and again after any that was cut."""

    def __init__(self, module: str, what: str, env: Mapping[str, str] | None = None) -> None:
        self._module = module
        self._what = what
        self._env = env
        self._child: trio.Process | None = None
        self._lock = trio.Lock()
        self._timeout = QueueTimeout()
        self._is_retired = False

    def retire(self) -> None:
        """The child finishes any call that it has. The next call gets a new one."""
        self._is_retired = True

    async def call(self, question: Question, seconds: float) -> Answer | None:
        """None if the child has answered nobody for `seconds`. Queueing behind others is free."""
        with self._timeout.move_on_after(seconds):
            return await self._call_in_turn(frames.encode_request(question))
        return None

    async def _call_in_turn(self, data: bytes) -> Answer:
        async with self._lock:
            try:
                reply = await self._exchange(data)
            except BaseException as error:
                await self._stop()
                if isinstance(error, OSError | EOFError | trio.BrokenResourceError):
                    raise CredError(
                        "unavailable", f"the process that talks to {self._what} failed", "try again"
                    ) from None
                raise
            self._timeout.note_progress()
        if "error" in reply:
            raise CredError(**reply["error"])
        return cast(Answer, reply)

    async def close(self) -> None:
        """End the child, unless a call is using it."""
        if not self._lock.locked():
            await self._stop()

    async def _exchange(self, data: bytes) -> frames.Unpacked:
        was_retired, self._is_retired = self._is_retired, False
        if was_retired or (self._child is not None and self._child.poll() is not None):
            await self._stop()
        if self._child is None:
            argv = [sys.executable, "-P", "-m", self._module]
            self._child = await process.start_group(argv, Path("/"), self._env, subprocess.PIPE)
        assert self._child.stdin is not None and self._child.stdout is not None
        await self._child.stdin.send_all(data)
        decoder = frames.Decoder()
        reply: frames.Unpacked | None = None
        while reply is None:
            received = await self._child.stdout.receive_some()
            if not received:
                raise EOFError
            decoder.feed(bytes(received))
            reply = decoder.next_reply()
        return reply

    async def _stop(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            await process.end_group(child)
