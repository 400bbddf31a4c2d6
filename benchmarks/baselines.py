"""The least that trio can do for each job: `echo SOCKET`, and `pass PORT UPSTREAM_PORT`."""

import contextlib
import functools
import socket
import sys

import h11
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


async def relay(source, source_http, sink, sink_http):
    """One message, written in one piece. False if the source has closed instead."""
    data = b""
    while True:
        event = source_http.next_event()
        if event is h11.NEED_DATA:
            source_http.receive_data(await source.receive_some())
        elif isinstance(event, h11.ConnectionClosed):
            return False
        else:
            data += sink_http.send(event)
            if isinstance(event, h11.EndOfMessage):
                await sink.send_all(data)
                return True


async def pass_through(upstream_port, caller):
    front, back = h11.Connection(h11.SERVER), h11.Connection(h11.CLIENT)
    with contextlib.suppress(trio.BrokenResourceError, h11.ProtocolError):
        async with await trio.open_tcp_stream("127.0.0.1", upstream_port) as upstream:
            while await relay(caller, front, upstream, back):
                await relay(upstream, back, caller, front)
                front.start_next_cycle()
                back.start_next_cycle()


if sys.argv[1] == "echo":
    trio.run(serve_echo, sys.argv[2])
else:
    handler = functools.partial(pass_through, int(sys.argv[3]))
    trio.run(functools.partial(trio.serve_tcp, handler, int(sys.argv[2]), host="127.0.0.1"))
