"""The line between a gate's leader and one of its workers. Each message is a map with a `kind`.

| from the leader | meaning |
| `start` | The options, the address, the certificate, the listening socket and the log's lock. |
| `join` | Serve from now on with this gate of the daemon's. |
| `show` | Show this certificate from now on. |
| `turn` | A turn that was asked for is granted, or refused. |
| `stop` | Finish the requests that are under way, and exit. The end of the line means that too. |

| from a worker | meaning |
| `joined`, `shown` | It serves with this gate, or with the certificate that it was sent. |
| `counts` | Requests and decisions since its last such message, for the metrics. |
| `take`, `done` | It wants a turn for an actor, or has no more use for one. |
"""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Callable

import trio

from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.socket_stream import SocketStream
from omnigraph_credd.wire import frames


class Channel:
    def __init__(self, end: socket.socket) -> None:
        self._stream = SocketStream(end)
        self._decoder = frames.Decoder()
        self._outbox, self._unsent = trio.open_memory_channel[bytes](float("inf"))

    def send(self, kind: str, **fields: object) -> None:
        """Never waits. After the end of the line, it does nothing."""
        with contextlib.suppress(*LOST):
            self._outbox.send_nowait(frames.encode_reply({"kind": kind, **fields}))

    async def receive(self) -> frames.Unpacked | None:
        """None at the end of the line."""
        with contextlib.suppress(*LOST):
            while (message := self._decoder.next_reply()) is None:
                data = await self._stream.receive_some()
                if not data:
                    return None
                self._decoder.feed(data)
            return dict(message)
        return None

    def finish(self) -> None:
        """`run` sends what is still to be sent, and returns."""
        self._outbox.close()

    async def run(self, on_message: Callable[[frames.Unpacked], None]) -> None:
        """Until either end has finished."""

        async def keep_sending() -> None:
            # If the other end is gone, its last messages are still to be read.
            with contextlib.suppress(*LOST), self._unsent:
                async for frame in self._unsent:
                    await self._stream.send_all(frame)
                nursery.cancel_scope.cancel()

        async with self._stream, trio.open_nursery() as nursery:
            nursery.start_soon(keep_sending)
            while message := await self.receive():
                on_message(message)
            nursery.cancel_scope.cancel()
