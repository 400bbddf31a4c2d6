"""The relay's reader, held against h11 on generated requests.

It may refuse more than h11 does. What it accepts, h11 must accept too, and read in the same way.
"""

import h11
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from omnigraph_cred.relay import writer
from omnigraph_cred.relay.reader import MAX_HEAD, Malformed, Reader
from tests.support.readings import by_h11, by_reader, check_same_reading
from tests.support.tries import tries


def mostly(usual, *unusual):
    return st.sampled_from([*[usual] * (6 * len(unusual)), *unusual])


ENDS = mostly(b"\r\n", b"\n", b"\r", b"\r\r\n", b" \r\n")
ODD_HEADERS = (
    *(b"Host: second", b"host:", b"Content-Length: 0", b"Content-Length: 5", b"Content-Length: +5"),
    *(b"Content-Length: 5, 5", b"Content-Length: 05 ", b"Content-Length:", b"Content-Length : 5"),
    *(b"Content-Length: 0x5", b"Content-Length: " + b"0" * 20 + b"5", b"Content_Length: 5"),
    *(
        b"Transfer-Encoding: chunked",
        b"Transfer-Encoding: Chunked\t",
        b"Transfer-Encoding: identity",
    ),
    *(b"Transfer-Encoding: gzip, chunked", b"Transfer-Encoding: chunked, chunked"),
    *(b"Transfer-Encoding: \x0bchunked", b"Transfer-Encoding:", b"Transfer-Encoding: xchunked"),
    *(b" folded", b"\tfolded", b"X: a\x00b", b"X: a\x7fb", b"X: \xff", b"X:", b"X:  a  b ", b": x"),
    *(b"X\xff: a", b"no colon", b"X: a\x0cb", b"X Y: a"),
    *(
        b"Connection: close",
        b"Connection: Upgrade\r\nUpgrade: h2c",
        b"Connection: keep-alive, Close",
    ),
    *(b"Proxy-Connection: close", b"Expect: 100-continue"),
)
SMUGGLED = b"GET /smuggled HTTP/1.1\r\nHost: h\r\n\r\n"


@st.composite
def chunks(draw, body):
    size = draw(
        mostly(b"%x", b"%X ", b"0%x", b"0x%x", b"+%x", b" %x", b"%x;a=b", b'%x;a="\n"', b"%x;")
    )
    last = draw(mostly(b"0", b"00", b"0;a", b"0 ", b""))
    trailer = draw(mostly(b"", b"X: y\r\n", b"Content-Length: 5\r\n", b" x\r\n", b"Host: t\r\n"))
    data = size % len(body) + draw(ENDS) + body + draw(ENDS) if body else b""
    return data + last + draw(ENDS) + trailer + draw(ENDS)


@st.composite
def requests(draw):
    method = draw(mostly(b"POST", b"GET", b"HEAD", b"CONNECT", b"get", b"PRI", b"SETUP", b"FOO"))
    target = draw(mostly(b"/a?b", b"*", b"http://h/a", b"h:80", b"/\xff", b"/a\tb", b"/a#b", b""))
    version = draw(
        mostly(b" HTTP/1.1", b" HTTP/1.0", b" HTTP/2.0", b"  HTTP/1.1", b" RTSP/1.0", b"")
    )
    body = draw(st.sampled_from([b"", b"hello", b"\r\n\r\n", SMUGGLED]))
    headers = [draw(mostly(b"Host: h", b"X: no host"))]
    if draw(st.booleans()):
        headers.append(b"Transfer-Encoding: chunked")
        body = draw(chunks(body))
    elif body:
        headers.append(b"Content-Length: %d" % len(body))
    headers += draw(st.lists(st.sampled_from(ODD_HEADERS), max_size=2))
    lines = [method + b" " + target + version, *draw(st.permutations(headers)), b""]
    return b"".join(line + draw(ENDS) for line in lines) + body


def test_what_it_accepts_h11_reads_alike_however_it_arrives():
    accepted = []

    @settings(max_examples=tries(1000))
    @given(st.lists(requests(), min_size=1, max_size=2).map(b"".join))
    def check(data):
        accepted.extend(check_same_reading(data))

    check()
    # A reader that refused everything would pass too.
    assert len({request.body for request in accepted}) >= 4 and len(accepted) > tries(100)


@pytest.mark.parametrize("header", ODD_HEADERS)
@pytest.mark.parametrize(
    "rest",
    [
        b"\r\n",
        b"Content-Length: 5\r\n\r\nhello",
        b"Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
    ],
    ids=["bare", "counted", "chunked"],
)
def test_each_odd_header_with_each_framing(header, rest):
    check_same_reading(b"POST / HTTP/1.1\r\nHost: h\r\n%s\r\n%s%s" % (header, rest, SMUGGLED))


@pytest.mark.parametrize(
    ("framing", "body"),
    [
        (b"Content-Length: %d" % len(SMUGGLED), SMUGGLED),
        (b"Transfer-Encoding: chunked", writer.chunk(SMUGGLED) + b"0\r\nAuthorization: x\r\n\r\n"),
    ],
)
def test_a_request_that_offers_an_upgrade_keeps_its_body_and_gains_no_trailer(framing, body):
    """Java's own client offers HTTP/2 with every request. llhttp would then skip the body."""
    head = b"POST / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n%s\r\n\r\n"
    (only,) = by_reader([head % framing + body])
    assert only.body == SMUGGLED and len(only.headers) == 4
    assert [only] == by_h11(head % framing + body)


@pytest.mark.parametrize(
    "start",
    [
        b"GET / HTTP/1.1\r\nX: ",
        b"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX: ",
    ],
    ids=["head", "trailer"],
)
def test_a_header_without_end_is_refused(start):
    reader = Reader()
    reader.feed(start)
    read = reader.piece if reader.request() else reader.request
    with pytest.raises(Malformed) as refused:
        for _ in range(MAX_HEAD // 1000 + 2):
            reader.feed(b"x" * 1000)
            read()
    assert refused.value.status == 431


@pytest.mark.parametrize(
    ("method", "answer", "body", "is_reusable"),
    [
        ("GET", b"200 OK\r\nContent-Length: 2\r\n\r\nhi", b"hi", True),
        ("GET", b"200 \r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", b"hi", True),
        ("GET", b"200 OK\r\n\r\nuntil it closes", b"until it closes", False),
        ("GET", b"200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", b"", False),
        ("HEAD", b"200 OK\r\nContent-Length: 2\r\n\r\n", b"", True),
        ("GET", b"304 Not Modified\r\nContent-Length: 2\r\n\r\n", b"", True),
        ("GET", b"204 No Content\r\n\r\n", b"", True),
    ],
)
def test_an_answer_ends_where_h11_ends_it(method, answer, body, is_reusable):
    reader, client = Reader(), h11.Connection(h11.CLIENT)
    client.send(h11.Request(method=method, target="/", headers=[("host", "h")]))
    for data in (b"HTTP/1.1 " + answer, b""):
        reader.feed(data)
        client.receive_data(data)
    head = reader.response(method)
    assert (b"".join(iter(reader.piece, b"")), head.keeps_alive) == (body, is_reusable)
    events = list(iter(client.next_event, h11.EndOfMessage()))
    assert (events[0].status_code, b"".join(e.data for e in events[1:])) == (head.status, body)


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n",
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
        b"RTSP/1.0 200 OK\r\n\r\n",
    ],
)
def test_an_answer_with_two_readings_is_refused(answer):
    reader = Reader()
    reader.feed(answer)
    with pytest.raises(Malformed):
        reader.response("GET")


@pytest.mark.parametrize(
    ("target", "value"),
    [("/", b"a\r\nb: c"), ("/", b"a\nb"), ("/", b"a\rb"), ("/ x", b""), ("/\n", b"")],
)
def test_no_line_break_gets_into_a_head_that_we_write(target, value):
    with pytest.raises(ValueError, match=r"line break|not one word"):
        writer.request_head("GET", target, [(b"x", value)])
