"""The gate's one connection to the daemon, shared by all its requests.

The daemon answers in order and without waiting, so questions are simply pipelined. Admission
slots belong to the connection: if the gate dies, the daemon takes them back.
"""

from __future__ import annotations

import contextlib
import socket
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.wire import PROTOCOL, frames
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

_PULSE_SECONDS = 1
_PATIENCE = 5


def away() -> Refusal:
    return Refusal(
        503, "the gate's daemon is away, or cannot load its config", ("retry-after", "1")
    )


class _Question:
    __slots__ = ("abandoned", "answered", "reply")

    def __init__(self) -> None:
        self.answered = trio.Event()
        self.reply: Message | None = None
        self.abandoned = False


class Link:
    def __init__(self, settings: Message, warn: Callable[[str], None]) -> None:
        """Connect and open the gate. Blocks, and raises `CredError`."""
        connection = Connection(warn)
        try:
            self.opened = connection.call("gate_open", **settings)
            self._socket = socket.socket(fileno=connection.open().detach())
        finally:
            connection.close()
        self._socket.setblocking(False)
        self._waiting: deque[_Question | None] = deque()
        self._unsent = bytearray()
        self._has_unsent = trio.Event()
        self.is_up = True

    async def ask(self, op: str, fields: Message) -> Message:
        """Raises 503 if there is no answer."""
        question = _Question()
        self._send({"v": PROTOCOL, "op": op, **fields}, question)
        try:
            await question.answered.wait()
        except trio.Cancelled:
            question.abandoned = True
            self._give_back(question)
            raise
        reply = question.reply
        if reply and reply["ok"]:
            return reply
        if reply and reply["error"]["code"] == "unknown_graph":
            # It stopped being served a moment ago, and the next health report will say so.
            raise Refusal(404, "graph not found")
        raise away()

    def close(self) -> None:
        self.is_up = False
        self._socket.close()

    def release(self, slot: int) -> None:
        with contextlib.suppress(Refusal):
            self._send({"v": PROTOCOL, "op": "release", "slot": slot}, None)

    async def run(self, on_health: Callable[[Message], None]) -> None:
        """Returns when the daemon is gone, or has stopped answering."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._until_failure, self._read, nursery)
                nursery.start_soon(self._until_failure, self._write, nursery)
                with contextlib.suppress(Refusal, trio.TooSlowError):
                    while True:
                        with trio.fail_after(_PATIENCE):
                            on_health(await self.ask("gate_health", {}))
                        await trio.sleep(_PULSE_SECONDS)
                nursery.cancel_scope.cancel()
        finally:
            self.close()
            for question in filter(None, self._waiting):
                question.answered.set()

    @staticmethod
    async def _until_failure(work: Callable[[], Awaitable[None]], nursery: trio.Nursery) -> None:
        with contextlib.suppress(OSError, CredError, IndexError):
            await work()
        nursery.cancel_scope.cancel()

    def _send(self, request: Message, question: _Question | None) -> None:
        if not self.is_up:
            raise away()
        self._unsent += frames.encode_request(request)
        self._waiting.append(question)
        self._has_unsent.set()

    def _give_back(self, question: _Question) -> None:
        if question.abandoned and question.reply and "slot" in question.reply:
            self.release(question.reply.pop("slot"))

    async def _write(self) -> None:
        """The questions of one pass of the scheduler go out together."""
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            while self._unsent:
                try:
                    del self._unsent[: self._socket.send(self._unsent)]
                except BlockingIOError:
                    await trio.lowlevel.wait_writable(self._socket)

    async def _read(self) -> None:
        decoder = frames.Decoder()
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            if not (data := self._socket.recv(65536)):
                return
            decoder.feed(data)
            while (reply := decoder.next_reply()) is not None:
                if question := self._waiting.popleft():
                    question.reply = reply
                    question.answered.set()
                    self._give_back(question)
