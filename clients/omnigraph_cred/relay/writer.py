"""HTTP/1.1 messages as bytes. No I/O.

Whatever goes into a head has been checked before. It is checked again here, where a line break in
it would start a header, or a request, of someone else's choosing.
"""

from __future__ import annotations

from collections.abc import Sequence

from omnigraph_cred.relay.hops import Header

CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
LAST_CHUNK = b"0\r\n\r\n"
CHUNKED: Header = (b"transfer-encoding", b"chunked")


def request_head(method: str, target: str, headers: Sequence[Header]) -> bytes:
    if " " in target or not target.isprintable():
        raise ValueError("a request's target is not one word")
    return _head(f"{method} {target} HTTP/1.1".encode("ascii"), headers)


def response_head(status: int, reason: bytes, headers: Sequence[Header]) -> bytes:
    return _head(b"HTTP/1.1 %d %s" % (status, reason), headers)


def chunk(piece: bytes) -> bytes:
    return b"%x\r\n%s\r\n" % (len(piece), piece) if piece else b""


def _head(first_line: bytes, headers: Sequence[Header]) -> bytes:
    lines = [first_line, *map(b": ".join, headers), b"", b""]
    head, breaks = b"\r\n".join(lines), len(lines) - 1
    if head.count(b"\n") != breaks or head.count(b"\r") != breaks:
        raise ValueError("a header holds a line break")
    return head
