"""A TCP stream that costs one pass of the scheduler to read, and usually none to write.

trio's own tries each call before it waits, and yields after each. In a gate, where a read nearly
always has to wait and a write nearly never, that is work for nothing.
"""

from __future__ import annotations

import socket

import trio

CHUNK = 65536


class TcpStream(trio.abc.Stream):
    def __init__(self, connected: trio.SocketStream) -> None:
        self.socket = socket.socket(fileno=connected.socket.detach())
        self.socket.setblocking(False)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        while True:
            await trio.lowlevel.wait_readable(self.socket)
            try:
                return self.socket.recv(max_bytes or CHUNK)
            except BlockingIOError:
                continue
            except OSError as error:
                raise trio.BrokenResourceError from error

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self.socket.send(rest) :]
            except BlockingIOError:
                await self.wait_send_all_might_not_block()
            except OSError as error:
                raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.wait_writable(self.socket)

    def is_quiet(self) -> bool:
        """Whether the other end has neither sent anything nor closed."""
        try:
            self.socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def close(self) -> None:
        if self.socket.fileno() >= 0:
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()
