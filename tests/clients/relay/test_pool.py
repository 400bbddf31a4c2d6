"""An upstream that falls silent is given up, and one that is only slow is not."""

import socket

import pytest
import trio

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.cleaning import Cleaner
from omnigraph_cred.relay.pool import SILENCE_SECONDS, ConnectionPool, UpstreamConnection
from omnigraph_cred.relay.socket_stream import SocketStream

HEAD = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n"


async def ask(connection, request):
    await connection.send(request)
    return await connection.response("GET", Cleaner(None))


@pytest.fixture
async def lines(nursery):
    lines = ConnectionPool()
    nursery.start_soon(lines.patrol)
    return lines


@pytest.fixture
async def ends(lines):
    ours, upstream = socket.socketpair()
    with ours, upstream:
        stream = SocketStream(ours)
        yield lines.add(UpstreamConnection(stream, stream, None)), upstream


@pytest.mark.parametrize("size", [10, 10**7], ids=["it does not answer", "it does not read"])
async def test_a_silent_upstream_is_504(autojump_clock, ends, size):
    with pytest.raises(Refusal, match="did not answer in time") as raised:
        await ask(ends[0], bytes(size))
    assert raised.value.status == 504
    assert SILENCE_SECONDS <= trio.current_time() <= SILENCE_SECONDS + 2


async def test_each_piece_and_each_pause_of_our_own_starts_the_time_again(
    autojump_clock, ends, nursery
):
    line, upstream = ends

    async def answer_slowly():
        for piece in (HEAD, b"a"):
            await trio.sleep(SILENCE_SECONDS - 5)
            upstream.send(piece)

    nursery.start_soon(answer_slowly)
    assert (await ask(line, b"request")).status == 200
    assert await line.next_piece(wait=True) == b"a"
    await trio.sleep(2 * SILENCE_SECONDS)
    upstream.send(b"b")
    assert await line.next_piece(wait=True) == b"b"


async def test_a_kept_connection_is_closed_after_a_few_seconds(autojump_clock, lines, ends):
    line, upstream = ends
    upstream.send(HEAD + b"ab")
    await ask(line, b"request")
    await line.next_piece(wait=True)
    lines.put_back(line)
    assert lines.take(None) is line
    lines.put_back(line)
    await trio.sleep(10)
    assert (upstream.recv(99), upstream.recv(99)) == (b"request", b"")
