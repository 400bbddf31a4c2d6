"""One connection to the upstream: HTTP/1.1 through h11, within a time limit."""

from __future__ import annotations

import contextlib

import h11
import trio

from omnigraph_cred.relay.exchange import CHUNK
from omnigraph_cred.stock.errors import Refusal

SILENCE_SECONDS = 600


class Line:
    def __init__(self, stream: trio.abc.Stream, plain: trio.SocketStream, identity: object) -> None:
        self.stream = stream
        self._socket = plain.socket
        self.identity = identity
        self.http = h11.Connection(h11.CLIENT)
        self.kept_at = 0.0

    def is_quiet(self) -> bool:
        """Whether the upstream has neither sent anything nor closed."""
        return not self._socket.is_readable()

    def close(self) -> None:
        self._socket.close()

    async def receive(self) -> None:
        with trio.move_on_after(SILENCE_SECONDS):
            return self.http.receive_data(bytes(await self.stream.receive_some(CHUNK)))
        raise Refusal(504, "the upstream did not answer in time")

    async def ask(self, request: h11.Request, body: bytes) -> h11.Response:
        parts = [h11.Data(data=body)] if body else []
        events: list[h11.Event] = [request, *parts, h11.EndOfMessage()]
        data = b"".join([self.http.send(event) or b"" for event in events])
        # A server may answer, with a 401 or a 413, and close before it has read a large body.
        with contextlib.suppress(trio.BrokenResourceError), trio.move_on_after(SILENCE_SECONDS):
            await self.stream.send_all(data)
        while True:
            event = self.http.next_event()
            if isinstance(event, h11.Response):
                return event
            if event is h11.NEED_DATA:
                await self.receive()
            elif not isinstance(event, h11.InformationalResponse):
                raise trio.BrokenResourceError

    async def next_events(self, *, wait: bool) -> list[h11.Event]:
        """As much of the answer as has arrived. The last is `EndOfMessage` when that is all."""
        events: list[h11.Event] = []
        while True:
            event = self.http.next_event()
            if isinstance(event, h11.Data):
                events.append(event)
            elif event is not h11.NEED_DATA:
                return [*events, h11.EndOfMessage()]
            elif events or not wait:
                return events
            else:
                await self.receive()
