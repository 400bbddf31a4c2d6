"""The least that trio can do for each job: `echo SOCKET`, and `pass PORT UPSTREAM_PORT`."""

import contextlib
import functools
import socket
import sys

import httptools
import msgpack
import trio


async def echo(stream):
    buffer = b""
    async for data in stream:
        buffer += data
        while len(buffer) >= (end := 4 + int.from_bytes(buffer[:4], "big")):
            body = msgpack.packb(msgpack.unpackb(buffer[4:end]))
            buffer = buffer[end:]
            await stream.send_all(len(body).to_bytes(4, "big") + body)


async def serve_echo(path):
    listener = trio.socket.socket(socket.AF_UNIX)
    await listener.bind(path)
    listener.listen()
    await trio.serve_listeners(echo, [trio.SocketListener(listener)])


class Messages:
    """Parses what a stream sends, and writes each message out again."""

    def __init__(self, stream, parser_class):
        self.stream, self.parser = stream, parser_class(self)
        self.on_message_begin()

    def on_message_begin(self):
        self.text, self.headers, self.body, self.is_whole = b"", [], b"", False

    def on_url(self, piece):
        self.text += piece

    on_status = on_url

    def on_header(self, name, value):
        self.headers.append(b"%s: %s\r\n" % (name, value))

    def on_body(self, piece):
        self.body += piece

    def on_message_complete(self):
        self.is_whole = True

    async def receive(self):
        """False if the stream has closed instead."""
        self.is_whole = False
        while not self.is_whole:
            data = await self.stream.receive_some()
            if not data:
                return False
            self.parser.feed_data(data)
        return True

    def after(self, first_line):
        return b"".join((first_line, *self.headers, b"\r\n", self.body))


async def pass_through(upstream_port, caller):
    with contextlib.suppress(trio.BrokenResourceError):
        async with await trio.open_tcp_stream("127.0.0.1", upstream_port) as upstream:
            request = Messages(caller, httptools.HttpRequestParser)
            answer = Messages(upstream, httptools.HttpResponseParser)
            while await request.receive():
                line = b"%s %s HTTP/1.1\r\n" % (request.parser.get_method(), request.text)
                await upstream.send_all(request.after(line))
                await answer.receive()
                line = b"HTTP/1.1 %d %s\r\n" % (answer.parser.get_status_code(), answer.text)
                await caller.send_all(answer.after(line))


if sys.argv[1] == "echo":
    trio.run(serve_echo, sys.argv[2])
else:
    handler = functools.partial(pass_through, int(sys.argv[3]))
    trio.run(functools.partial(trio.serve_tcp, handler, int(sys.argv[2]), host="127.0.0.1"))
