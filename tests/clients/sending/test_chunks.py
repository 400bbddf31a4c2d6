"""An answer means the same to httpx after its chunks have been joined."""

import types

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_cred.sending.chunks import ChunkJoiner

HEAD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


def joined(sent, size, method=b"POST"):
    """All that httpx would read, if the socket gave `size` bytes at a time."""
    pieces = iter([sent[at : at + size] for at in range(0, len(sent), size)])
    stream, joiner = types.SimpleNamespace(read=lambda *_: next(pieces, b"")), ChunkJoiner()
    joiner.trace("connection.connect_tcp.complete", {"return_value": stream})
    request = types.SimpleNamespace(method=method)
    joiner.trace("http11.receive_response_headers.started", {"request": request})
    return b"".join(iter(lambda: stream.read(65536), b""))


def body_of(answer):
    client = h11.Connection(h11.CLIENT)
    client.send(h11.Request(method="GET", target="/", headers=[("host", "h")]))
    client.receive_data(answer)
    client.receive_data(b"")
    body = b""
    while not isinstance(event := client.next_event(), h11.EndOfMessage):
        body += getattr(event, "data", b"")
    return body


def chunked(pieces):
    return HEAD + b"".join(b"%x\r\n%s\r\n" % (len(each), each) for each in pieces) + b"0\r\n\r\n"


@given(
    st.lists(st.binary(min_size=1) | st.just(b"\r\n\r\n")), st.integers(1, 300), st.integers(1, 9)
)
def test_the_body_is_the_same_and_a_cut_is_still_seen(pieces, size, missing):
    assert body_of(joined(chunked(pieces), size)) == b"".join(pieces)
    with pytest.raises(h11.RemoteProtocolError):
        body_of(joined(chunked(pieces)[:-missing], size))


def test_what_has_arrived_becomes_one_chunk():
    assert joined(chunked([b"a"] * 16), 999) == chunked([b"a" * 16])


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\ncontent-length: 2\n\nok",
        b"HTTP/1.1 100 Continue\r\n\r\n" + chunked([b"a", b"b"]),
    ],
)
@pytest.mark.parametrize("size", [1, 999])
def test_any_other_answer_passes_as_it_is(answer, size):
    assert joined(answer, size) == answer


def test_a_proxys_answer_to_connect_is_left_alone():
    assert joined(chunked([b"a", b"b"]), 999, b"CONNECT") == chunked([b"a", b"b"])


COUNT_PIECES = """
import sys
from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
from omnigraph_cred.sending.send import send

with send(Outgoing("POST", sys.argv[1]), RequestAdapter({"server": "prod"})) as answer:
    pieces = list(answer.iter_bytes())
print(len(pieces), len(b"".join(pieces)))
"""


def test_an_export_is_joined_although_a_probe_went_first(home, upstream):
    home.login(url=upstream.url)
    upstream.script = lambda _: lambda handler: handler.wfile.write(chunked([b"a"] * 5000))
    done = home.run("python", "-c", COUNT_PIECES, f"{upstream.url}/graphs/kb/export")
    assert done.returncode == 0, done.stderr
    pieces, size = map(int, done.stdout.split())
    assert len(upstream.probes) == 1
    assert size == 5000 and pieces < 50
