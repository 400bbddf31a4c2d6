"""One connection to the upstream."""

from __future__ import annotations

import trio

from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.reader import Malformed, Reader, ResponseHead
from omnigraph_cred.relay.socket_stream import CHUNK, SocketStream, is_readable
from omnigraph_cred.stock.errors import Refusal


class Line:
    def __init__(self, stream: trio.abc.Stream, plain: SocketStream, identity: object) -> None:
        self.stream = stream
        self._plain = plain
        self.identity = identity
        self.kept_at = 0.0
        self._reader = Reader()
        self._may_be_kept = False
        self.has_moved = True
        """Set whenever the upstream takes or sends something. `Lines.patrol` clears it."""
        self.waits = 0
        """How many tasks are waiting for the upstream."""
        self._has_timed_out = False

    @property
    def is_answered(self) -> bool:
        """Whether the whole body of the answer has been taken."""
        return not self._reader.is_in_body

    @property
    def is_reusable(self) -> bool:
        return self._may_be_kept and self.is_answered and not self._reader.unread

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
            return False
        finally:
            self.waits -= 1
        self.has_moved = True
        return True

    async def ask(self, method: str, request: bytes) -> ResponseHead:
        is_sent = await self.send(request)
        response = await self.response(method)
        self._may_be_kept &= is_sent
        return response

    async def response(self, method: str) -> ResponseHead:
        self._may_be_kept = False
        while True:
            response = self._reader.response(method)
            if response and response.status >= 200:
                self._may_be_kept = response.keeps_alive
                return response
            if response is None and self._reader.is_closed:
                raise Malformed
            if response is None:
                await self._receive()

    async def next_piece(self, *, wait: bool) -> bytes:
        """As much of the answer's body as has arrived. Without `wait`, that may be nothing."""
        while (piece := self._reader.piece()) is None and wait:
            await self._receive()
        return piece or b""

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
