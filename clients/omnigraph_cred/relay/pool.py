"""Connections to the upstream. Only they read its answers, and they hand out none uncleaned."""

from __future__ import annotations

import weakref

import trio

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.cleaning import Cleaner
from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.reader import Malformed, Reader, ResponseHead
from omnigraph_cred.relay.socket_stream import CHUNK, SocketStream, is_readable

SILENCE_SECONDS = 600
# Shorter than any common server's own idle limit, so that a write seldom meets a closing socket.
_KEEP_SECONDS = 4
_MAX_KEPT = 256
_PATROL_SECONDS = 1


class UpstreamConnection:
    def __init__(self, stream: trio.abc.Stream, plain: SocketStream, identity: object) -> None:
        self.stream = stream
        self._plain = plain
        self.identity = identity
        self.kept_at = 0.0
        self._reader = Reader()
        self._cleaner: Cleaner
        self._may_be_kept = False
        self._has_broken = False
        self.has_moved = True
        """Set whenever the upstream takes or sends something. The pool's `patrol` clears it."""
        self.waits = 0
        """How many tasks are waiting for the upstream."""
        self._has_timed_out = False

    @property
    def is_answered(self) -> bool:
        """Whether the whole body of the answer has been taken."""
        return not self._reader.is_in_body

    @property
    def is_reusable(self) -> bool:
        is_at_rest = self.is_answered and not self._reader.unread
        return self._may_be_kept and is_at_rest and not self._has_broken

    def is_quiet(self) -> bool:
        """Whether the upstream has neither sent anything nor closed."""
        return not is_readable(self._plain.socket)

    def close(self) -> None:
        self._plain.close()

    def time_out(self) -> None:
        self._has_timed_out = True
        self.close()

    async def send(self, data: bytes) -> bool:
        """Whether the upstream took it. One may answer 401 or 413, and close without reading."""
        self.waits += 1
        try:
            await self.stream.send_all(data)
        except LOST:
            self._has_broken = True
            return False
        finally:
            self.waits -= 1
        self.has_moved = True
        return True

    async def response(self, method: str, cleaner: Cleaner) -> ResponseHead:
        self._cleaner, self._may_be_kept = cleaner, False
        while (head := self._reader.response(method)) is None or head.status < 200:
            if head is None and self._reader.is_closed:
                raise Malformed
            if head is None:
                await self._receive()
        head.reason = cleaner.text(head.reason)
        head.headers = cleaner.answer_headers(head.headers, has_body=not self.is_answered)
        self._may_be_kept = head.keeps_alive
        return head

    async def next_piece(self, *, wait: bool) -> bytes:
        """As much of the answer's body as can be passed on. That may be nothing."""
        while (piece := self._reader.piece()) is None and wait:
            await self._receive()
        if self._reader.is_closed and self._has_broken:
            # A reset is reported only once. If a send has met it, a receive sees a clean end.
            raise trio.BrokenResourceError
        return self._cleaner.piece(piece or b"", is_end=self.is_answered)

    async def _receive(self) -> None:
        self.waits += 1
        try:
            self._reader.feed(bytes(await self.stream.receive_some(CHUNK)))
        except LOST:
            if self._has_timed_out:
                raise Refusal(504, "the upstream did not answer in time") from None
            raise
        finally:
            self.waits -= 1
        self.has_moved = True


class ConnectionPool:
    def __init__(self) -> None:
        self._kept: list[UpstreamConnection] = []
        self._silent_since: weakref.WeakKeyDictionary[UpstreamConnection, float] = (
            weakref.WeakKeyDictionary()
        )
        self._is_closed = False

    def add(self, connection: UpstreamConnection) -> UpstreamConnection:
        self._silent_since[connection] = trio.current_time()
        return connection

    def take(self, identity: object) -> UpstreamConnection | None:
        """A kept one that was made with this TLS identity."""
        while self._kept:
            connection = self._kept.pop()
            is_recent = trio.current_time() - connection.kept_at < _KEEP_SECONDS
            if is_recent and connection.identity == identity and connection.is_quiet():
                return connection
            connection.close()
        return None

    def put_back(self, connection: UpstreamConnection) -> None:
        if connection.is_reusable and len(self._kept) < _MAX_KEPT:
            connection.kept_at = trio.current_time()
            self._kept.append(connection)
        else:
            connection.close()

    def close(self) -> None:
        self._is_closed = True
        while self._kept:
            self._kept.pop().close()

    async def patrol(self) -> None:
        """Until `close`. A deadline on each wait would be a tenth of a quick request's time."""
        while not self._is_closed:
            await trio.sleep(_PATROL_SECONDS)
            self._end_the_overdue(trio.current_time())

    def _end_the_overdue(self, now: float) -> None:
        while self._kept and now - self._kept[0].kept_at >= _KEEP_SECONDS:
            self._kept.pop(0).close()
        for connection, since in list(self._silent_since.items()):
            if connection.has_moved or not connection.waits:
                connection.has_moved, self._silent_since[connection] = False, now
            elif now - since >= SILENCE_SECONDS:
                connection.time_out()
