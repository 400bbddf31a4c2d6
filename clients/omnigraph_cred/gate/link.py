"""The gate's one connection to the daemon, shared by all its requests.

The daemon answers in order and without waiting, so questions are simply pipelined. Admission
slots belong to the connection: if the gate dies, the daemon takes them back.
"""

from __future__ import annotations

import contextlib
import socket
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, ParamSpec

import trio

from omnigraph_cred._connection import Connection, request_for
from omnigraph_cred._verifier import check_no_looser
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.wire import frames, op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import (
        EarlierGate,
        GateHealthReply,
        GateSettings,
        Reply,
        Request,
    )

Fields = ParamSpec("Fields")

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
        self.reply: Any = None
        """As it arrived. It stays None if the link is lost."""
        self.abandoned = False


class Link:
    def __init__(
        self,
        settings: GateSettings,
        warn: Callable[[str], None],
        earlier: EarlierGate | None = None,
    ) -> None:
        """Connect and open the gate. Blocks, and raises `CredError`."""
        connection = Connection(warn)
        try:
            self.opened = connection.call(op.GateOpen, earlier=earlier, **settings)
            check_no_looser(self.opened, earlier)
            self._socket = socket.socket(fileno=connection.open().detach())
        finally:
            connection.close()
        self.last_graphs = self.opened["graphs"]
        """As the daemon last told of them, whether in a verdict or in a health report."""
        self._waiting: deque[_Question | None] = deque()
        self._unsent = bytearray()
        self._has_unsent = trio.Event()
        self.is_up = True

    @property
    def as_earlier(self) -> EarlierGate:
        """For the next link, so that the daemon does not open a looser gate than this one."""
        return {"source": self.opened["source"], "graphs": self.last_graphs}

    async def ask(
        self, operation: Callable[Fields, Request[Reply]], *_: Fields.args, **fields: Fields.kwargs
    ) -> Reply:
        """Raises 503 if there is no answer."""
        question = _Question()
        self._send(request_for(operation, fields), question)
        try:
            await question.answered.wait()
        except trio.Cancelled:
            question.abandoned = True
            self._give_back(question)
            raise
        if question.reply and question.reply["ok"]:
            reply: Reply = question.reply
            return reply
        if question.reply and question.reply["error"]["code"] == "unknown_graph":
            # It stopped being served a moment ago, and the next health report will say so.
            raise Refusal(404, "graph not found")
        raise away()

    def close(self) -> None:
        self.is_up = False
        self._socket.close()

    def release(self, slot: int) -> None:
        """Nobody waits for the answer."""
        with contextlib.suppress(Refusal):
            self._send(request_for(op.Release, {"slot": slot}), None)

    async def run(self, on_health: Callable[[GateHealthReply], None]) -> None:
        """Returns when the daemon is gone, or has stopped answering."""
        stream = trio.SocketStream(trio.socket.from_stdlib_socket(self._socket))

        async def until_failure(work: Callable[[trio.SocketStream], Awaitable[None]]) -> None:
            with contextlib.suppress(trio.BrokenResourceError, CredError):
                await work(stream)
            nursery.cancel_scope.cancel()

        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(until_failure, self._read)
                nursery.start_soon(until_failure, self._write)
                with contextlib.suppress(Refusal, trio.TooSlowError):
                    while True:
                        with trio.fail_after(_PATIENCE):
                            on_health(await self.ask(op.GateHealth))
                        await trio.sleep(_PULSE_SECONDS)
                nursery.cancel_scope.cancel()
        finally:
            stream.socket.close()
            self.close()
            for question in filter(None, self._waiting):
                question.answered.set()

    def _send(self, request: dict[str, object], question: _Question | None) -> None:
        if not self.is_up:
            raise away()
        self._unsent += frames.encode_request(request)
        self._waiting.append(question)
        self._has_unsent.set()

    def _give_back(self, question: _Question) -> None:
        """A slot that was granted to a request that has meanwhile ended."""
        if question.abandoned and question.reply and "slot" in question.reply:
            self.release(question.reply.pop("slot"))

    async def _write(self, stream: trio.SocketStream) -> None:
        """The questions that have gathered since the last write go out together."""
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            unsent, self._unsent = self._unsent, bytearray()
            await stream.send_all(unsent)

    async def _read(self, stream: trio.SocketStream) -> None:
        decoder = frames.Decoder()
        async for data in stream:
            decoder.feed(bytes(data))
            for reply in iter(decoder.next_reply, None):
                if not self._waiting:
                    return  # The daemon speaks unasked only to say why it hangs up.
                question = self._waiting.popleft()
                if question:
                    question.reply = reply
                    question.answered.set()
                    self._give_back(question)
