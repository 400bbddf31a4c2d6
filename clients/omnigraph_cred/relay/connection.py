"""One caller's connection: its requests in turn, each within its time limits."""

from __future__ import annotations

import contextlib
import math
import select
import socket
import struct

import trio

from omnigraph_cred.relay.reader import Reader, RequestHead
from omnigraph_cred.relay.socket_stream import CHUNK

# A load balancer must be the one to close an idle connection, or a request can meet our closing and
# get 502. Their limits are 60 s at AWS, 300 s at Oracle, 600 s at Google and 900 s at Cloudflare.
IDLE_SECONDS = 920
HEAD_SECONDS = 10
STALL_SECONDS = 30
# While we stop, an idle connection stays open this long. A request may be on its way.
PARTING_SECONDS = 0.5
PATROL_SECONDS = 0.2
_LINGER_SECONDS = 2
# This is longer than any record, so it also spoils one that was sent only in part.
_NOT_TLS = bytes(20000)
_HUNG_UP = getattr(select, "POLLRDHUP", select.POLLHUP)

LOST = (trio.BrokenResourceError, trio.ClosedResourceError, OSError)
"""What a stream raises when its other end is gone."""


class CallerConnection:
    def __init__(self, stream: trio.abc.Stream, sock: socket.socket, peer: str = "") -> None:
        """`sock` lies under `stream`, and leads to the address `peer`."""
        self.peer = peer
        self.stream = stream
        self.socket = sock
        self.reader = Reader()
        self.scope = trio.CancelScope()
        self.is_idle = True
        self.is_parting = False
        """Whether its next answer is to be its last."""
        self._receive_by = self._send_by = math.inf
        self._would_cut = False

    @property
    def deadline(self) -> float:
        """Set only around waits for the caller. Past it, `patrol` drops the connection."""
        return min(self._receive_by, self._send_by)

    async def receive(self, deadline: float) -> None:
        self._receive_by = deadline
        try:
            self.reader.feed(bytes(await self.stream.receive_some(CHUNK)))
        finally:
            self._receive_by = math.inf

    async def send(self, data: bytes) -> None:
        if data:
            self._send_by = trio.current_time() + STALL_SECONDS
            await self.stream.send_all(data)
            self._send_by = math.inf

    def mark_unfinished(self, is_unfinished: bool) -> None:
        """For an answer whose end only our closing shows. Until then, closing is a reset.

        The kernel sees to that, so it holds however we close, and even if we are killed.
        """
        if is_unfinished != self._would_cut:
            self._would_cut = is_unfinished
            linger = struct.pack("ii", is_unfinished, 0)
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    async def aclose(self) -> None:
        if self._would_cut and isinstance(self.stream, trio.SSLStream):
            # Under TLS, nginx takes even a reset for a clean end. It fails only on a broken record.
            deadline = trio.current_time() + _LINGER_SECONDS
            with trio.CancelScope(deadline=deadline, shield=True), contextlib.suppress(*LOST):
                await self.stream.transport_stream.send_all(_NOT_TLS)
                self.mark_unfinished(False)  # A reset could overtake that record.
        await trio.aclose_forcefully(self.stream)

    async def next_request(self) -> RequestHead | None:
        """None if the caller has closed instead."""
        self.is_idle, head_due = True, math.inf
        while (request := self.reader.request()) is None and not self.reader.is_closed:
            now = trio.current_time()
            if self.reader.is_in_head:
                head_due = min(head_due, now + HEAD_SECONDS)
                await self.receive(head_due)
            else:
                await self.receive(now + (PARTING_SECONDS if self.is_parting else IDLE_SECONDS))
        self.is_idle = False
        return request

    async def end_if_left(self) -> None:
        """For a request that has waited with its body unread, behind which a closing was hidden."""
        poll = select.poll()
        poll.register(self.socket, _HUNG_UP)
        if poll.poll(0):
            self.scope.cancel()
            await trio.lowlevel.checkpoint()

    def part(self) -> None:
        """The caller is told with its next answer, so that it sends nothing into our closing."""
        self.is_parting = True
        if self.is_idle and not self.reader.is_in_head:
            self._receive_by = min(self._receive_by, trio.current_time() + PARTING_SECONDS)

    async def linger(self) -> None:
        """Closing with input unread resets the connection, which can destroy the answer."""
        if self.reader.is_in_body or self.reader.is_in_head:
            with trio.move_on_after(_LINGER_SECONDS):
                if isinstance(self.stream, trio.abc.HalfCloseableStream):
                    await self.stream.send_eof()
                while await self.stream.receive_some(CHUNK):
                    pass
        elif isinstance(self.stream, trio.SSLStream):
            with trio.move_on_after(_LINGER_SECONDS):
                await self.stream.unwrap()  # It tells the caller that nothing was cut off.


async def patrol(connections: set[CallerConnection]) -> None:
    """Drop each caller that is too slow or has left, so that it holds no slot and no upstream.

    Looking at all of them now and then costs a quick request nothing. A caller counts as gone only
    if it is closed on two polls in a row. Some callers shut their sending side and then wait for
    the answer, and that gives a quick request the time to finish.
    """
    closed_before: set[CallerConnection] = set()
    while True:
        await trio.sleep(PATROL_SECONDS)
        busy = {c.socket.fileno(): c for c in connections if not c.is_idle}
        poll = select.poll()
        for descriptor in busy:
            poll.register(descriptor, _HUNG_UP)
        closed = {busy[descriptor] for descriptor, events in poll.poll(0) if events & _HUNG_UP}
        now = trio.current_time()
        too_slow = {connection for connection in connections if connection.deadline <= now}
        for connection in (closed & closed_before) | too_slow:
            connection.scope.cancel()
        closed_before = closed
