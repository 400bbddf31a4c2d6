"""One connection to the daemon, shared by all of a relay's requests.

No question waits for the reply to an earlier one. Each reply is matched by its id.
"""

from __future__ import annotations

import contextlib
import itertools
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.relay.socket_stream import SocketStream
from omnigraph_credd.conventions.queue_timeout import QueueTimeout
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError


@dataclass(slots=True)
class _PendingRequest:
    answered: trio.Event = field(default_factory=trio.Event)
    reply: Any = None
    is_abandoned: bool = False


class Pipeline:
    def __init__(
        self, connection: Connection, on_unheard: Callable[[Any], None] = lambda _: None
    ) -> None:
        """Takes over the connection's socket. `on_unheard` gets each reply that came too late."""
        self._socket = socket.socket(fileno=connection.open().detach())
        self._on_unheard = on_unheard
        self._ids = itertools.count()
        self._waiting: dict[int, _PendingRequest] = {}
        self._unsent = bytearray()
        self._has_unsent = trio.Event()
        self._silence = QueueTimeout()
        self.is_up = True

    async def ask(self, request: dict[str, object]) -> Any:
        """The reply as it arrived, or None if the connection is lost."""
        if not self.is_up:
            return None
        question = self._send(request)
        try:
            await question.answered.wait()
        except trio.Cancelled:
            question.is_abandoned = True
            if question.reply:
                self._on_unheard(question.reply)
            raise
        return question.reply

    async def ask_unless_silent(self, request: dict[str, object], seconds: float) -> Any:
        """As `ask`, but None also if the daemon has answered no question at all for that long.

        A daemon that is still working through earlier questions is busy, and not away.
        """
        with self._silence.move_on_after(seconds):
            return await self.ask(request)
        return None

    def tell(self, request: dict[str, object]) -> None:
        """Nobody waits for the answer."""
        if self.is_up:
            self._send(request)

    def close(self) -> None:
        self.is_up = False
        self._socket.close()

    async def run(self, beside: Callable[[], Awaitable[None]] = trio.sleep_forever) -> None:
        """Returns when the daemon is gone, or when `beside` returns."""
        stream = SocketStream(self._socket)

        async def until_failure(work: Callable[[SocketStream], Awaitable[None]]) -> None:
            with contextlib.suppress(trio.BrokenResourceError, CredError):
                await work(stream)
            nursery.cancel_scope.cancel()

        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(until_failure, self._read)
                nursery.start_soon(until_failure, self._write)
                await beside()
                nursery.cancel_scope.cancel()
        finally:
            stream.close()
            self.close()
            for question in self._waiting.values():
                question.answered.set()

    def _send(self, request: dict[str, object]) -> _PendingRequest:
        request_id = next(self._ids)
        self._unsent += frames.encode_request({**request, "id": request_id})
        question = self._waiting[request_id] = _PendingRequest()
        self._has_unsent.set()
        return question

    async def _write(self, stream: SocketStream) -> None:
        """The questions that have gathered since the last write go out together."""
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            unsent, self._unsent = self._unsent, bytearray()
            await stream.send_all(unsent)

    async def _read(self, stream: SocketStream) -> None:
        decoder = frames.Decoder()
        async for data in stream:
            self._silence.note_progress()
            decoder.feed(bytes(data))
            for reply in iter(decoder.next_reply, None):
                question = self._waiting.pop(reply.get("id"), None)
                if question is None:
                    return  # The daemon speaks unasked only to say why it hangs up.
                question.reply = reply
                question.answered.set()
                if question.is_abandoned:
                    self._on_unheard(reply)
