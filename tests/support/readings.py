"""The requests in some bytes, as the relay reads them and as h11 does."""

import contextlib
from typing import NamedTuple

import h11

from omnigraph_cred.relay.reader import Malformed, Reader


class Request(NamedTuple):
    method: bytes
    target: bytes
    version: bytes
    headers: list
    body: bytes
    is_last: bool


def _comparable(headers):
    """h11 puts the value of Transfer-Encoding in lower case."""
    return [(name, v.lower() if name == b"transfer-encoding" else v) for name, v in headers]


def by_reader(pieces):
    """The whole requests, up to the first that is refused or is the last."""
    reader, pieces, found = Reader(), iter(pieces), []

    def waiting_for(read):
        while (result := read()) is None:
            reader.feed(next(pieces))
        return result

    with contextlib.suppress(Malformed, StopIteration):
        while not (found and found[-1].is_last):
            head, body = waiting_for(reader.request), b""
            while piece := waiting_for(reader.piece):
                body += piece
            line = head.method, head.target, head.version
            found.append(Request(*line, _comparable(head.headers), body, not head.keeps_alive))
    return found


def by_h11(data):
    found = []
    with contextlib.suppress(h11.RemoteProtocolError):
        # RFC 9112 skips empty lines before a request, and h11 does not.
        while data := data.lstrip(b"\r\n"):
            server, events = h11.Connection(h11.SERVER), []
            server.receive_data(data)
            while not (events and isinstance(events[-1], h11.EndOfMessage)):
                events.append(server.next_event())
                if events[-1] is h11.NEED_DATA:
                    return found
            head, body = events[0], b"".join(event.data for event in events[1:-1])
            line = head.method, head.target, head.http_version
            is_last = not h11._connection._keep_alive(head)
            found.append(Request(*line, _comparable(head.headers), body, is_last))
            data = server.trailing_data[0]
    return found


def check_same_reading(data):
    """Returns the requests that the relay accepts."""
    ours = by_reader([data] if data else [])
    assert ours == by_h11(data)[: len(ours)]
    for size in (1, 7):
        assert by_reader(data[at : at + size] for at in range(0, len(data), size)) == ours
    return ours
