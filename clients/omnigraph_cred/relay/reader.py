"""Reads HTTP/1.1 messages from bytes, with llhttp in its strict mode. No I/O.

llhttp judges each head, and takes chunks apart. It is never fed past the end of a message, which is
either a blank line or a length that it has checked. So one message cannot spoil the one before it,
and no parser's state outlives a message.

What llhttp allows, but another parser would refuse or read otherwise, is refused here.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass

import httptools

from omnigraph_cred.relay.hops import Header

# Room for the longest token, and the other headers.
MAX_HEAD = 96 * 1024
_BLANK_LINE = b"\r\n\r\n"
_VERSIONS = {"1.1": b"1.1", "1.0": b"1.0"}
_HEAD_OF_CHUNKS = b"POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n"
_WITHOUT_BODY = (204, 304)

_Parser = httptools.HttpRequestParser | httptools.HttpResponseParser


class Malformed(Exception):
    """Nothing more can be read from this connection."""

    def __init__(self, status: int = 400) -> None:
        self.status = status


@dataclass(slots=True, kw_only=True)
class Head:
    version: bytes
    headers: list[Header]
    """In their order, with their names in lower case."""
    keeps_alive: bool


@dataclass(slots=True, kw_only=True)
class RequestHead(Head):
    method: bytes
    target: bytes
    size: int | None
    """The length that it declares for its body."""
    is_chunked: bool


@dataclass(slots=True, kw_only=True)
class ResponseHead(Head):
    status: int
    reason: bytes


class _Parts:
    """What llhttp finds in a head."""

    __slots__ = ("headers", "is_whole", "text")

    def __init__(self) -> None:
        self.text = b""
        """A request's target, or an answer's reason."""
        self.headers: list[Header] = []
        self.is_whole = False

    def on_url(self, piece: bytes) -> None:
        self.text += piece

    on_status = on_url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name.lower(), value.strip(b" \t")))

    def on_headers_complete(self) -> None:
        self.is_whole = True


class _Chunks:
    """What llhttp finds in a chunked body. Trailers are dropped."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.is_whole = False

    def on_body(self, piece: bytes) -> None:
        self.pieces.append(piece)

    def on_message_complete(self) -> None:
        self.is_whole = True


class _Body(enum.Enum):
    OVER = enum.auto()
    COUNTED = enum.auto()
    CHUNKED = enum.auto()
    UNTIL_CLOSED = enum.auto()


class Reader:
    """One direction of one connection. Take a head, then pieces until one is empty."""

    def __init__(self) -> None:
        self.is_closed = False
        self._buffer = b""
        self._fed = 0
        """How much of the buffer the parser has had."""
        self._parser: _Parser | None = None
        self._parts = _Parts()
        self._chunks = _Chunks()
        self._body = _Body.OVER
        self._left = 0
        """Of a counted body. Of a chunked one, how much more may come that is not data."""

    def feed(self, data: bytes) -> None:
        """No bytes mean that the other end has closed."""
        self._buffer += data
        self.is_closed = not data

    @property
    def unread(self) -> int:
        return len(self._buffer) - self._fed

    def take_unread(self) -> bytes:
        unread, self._buffer, self._body = self._buffer, b"", _Body.OVER
        return unread

    @property
    def is_in_head(self) -> bool:
        return self._body is _Body.OVER and bool(self._buffer)

    @property
    def is_in_body(self) -> bool:
        return self._body is not _Body.OVER

    def request(self) -> RequestHead | None:
        """None until all of it has come."""
        if self._parser is None:
            # Some clients send an empty line after a body, and RFC 9112 has it skipped.
            self._buffer = self._buffer.lstrip(b"\r\n")
        whole = self._whole_head(httptools.HttpRequestParser)
        if whole is None:
            return None
        raw, parser = whole
        assert isinstance(parser, httptools.HttpRequestParser)
        method, target, version = parser.get_method(), self._parts.text, _version_of(parser)
        # llhttp also takes other protocols' names, several spaces, and bytes beyond ASCII.
        if not raw.startswith(b"%s %s HTTP/%s\r\n" % (method, target, version)):
            raise Malformed
        headers = self._parts.headers
        size, is_chunked, hosts, keeps_alive = _framing(headers, version)
        if not target.isascii() or hosts > 1 or (hosts == 0 and version == b"1.1"):
            raise Malformed
        self._begin_body(size or 0, is_chunked)
        return RequestHead(
            method=method,
            target=target,
            version=version,
            headers=headers,
            size=size,
            is_chunked=is_chunked,
            keeps_alive=keeps_alive,
        )

    def response(self, method: str) -> ResponseHead | None:
        """To a request with that method. None until all of it has come."""
        whole = self._whole_head(httptools.HttpResponseParser)
        if whole is None:
            return None
        raw, parser = whole
        assert isinstance(parser, httptools.HttpResponseParser)
        status, version = parser.get_status_code(), _version_of(parser)
        headers = self._parts.headers
        if not raw.startswith(b"HTTP/") or status < 100 or status == 101:
            raise Malformed
        size, is_chunked, _, keeps_alive = _framing(headers, version)
        if status >= 200 and has_body(method, status):
            self._begin_body(size, is_chunked)
        return ResponseHead(
            status=status,
            reason=self._parts.text,
            version=version,
            headers=headers,
            keeps_alive=keeps_alive and self._body is not _Body.UNTIL_CLOSED,
        )

    def piece(self) -> bytes | None:
        """As much of the body as has come. Empty at its end, and None if more has to be fed."""
        if self._body is _Body.OVER:
            return b""
        if self._body is _Body.CHUNKED:
            piece = self._from_chunks()
        elif self._body is _Body.COUNTED:
            piece, self._buffer = self._buffer[: self._left], self._buffer[self._left :]
            self._left -= len(piece)
            if not self._left:
                self._body = _Body.OVER
        else:
            piece, self._buffer = self._buffer, b""
            if self.is_closed:
                self._body = _Body.OVER
        if piece or not self.is_in_body:
            return piece
        if self.is_closed:
            raise Malformed
        return None

    def _whole_head(self, kind: type[_Parser]) -> tuple[bytes, _Parser] | None:
        if not self._buffer:
            return None
        if self._parser is None:
            self._parts = _Parts()
            self._parser = kind(self._parts)
        is_at_blank_line = self._feed_parser()
        if self._fed > MAX_HEAD:
            raise Malformed(431)
        if is_at_blank_line != self._parts.is_whole or (self.is_closed and not is_at_blank_line):
            raise Malformed
        if not is_at_blank_line:
            return None
        parser = self._parser
        return self._end_parsing(), parser

    def _feed_parser(self) -> bool:
        """Up to the next blank line. Returns whether there was one."""
        assert self._parser is not None
        found = self._buffer.find(_BLANK_LINE, max(self._fed - len(_BLANK_LINE) + 1, 0))
        end = len(self._buffer) if found < 0 else found + len(_BLANK_LINE)
        try:
            self._parser.feed_data(self._buffer[self._fed : end])
        except httptools.HttpParserUpgrade:
            pass  # No upgrade is ever granted, so the body and the next request follow as usual.
        except httptools.HttpParserError:
            raise Malformed from None
        self._fed = end
        return found >= 0

    def _end_parsing(self) -> bytes:
        """Returns what the parser has had."""
        had, self._buffer = self._buffer[: self._fed], self._buffer[self._fed :]
        self._parser, self._fed = None, 0
        return had

    def _begin_body(self, size: int | None, is_chunked: bool) -> None:
        if is_chunked:
            # The head's own parser would skip the body of a request that offers an upgrade.
            self._body, self._left, self._chunks = _Body.CHUNKED, MAX_HEAD, _Chunks()
            self._parser = httptools.HttpRequestParser(self._chunks)
            self._parser.feed_data(_HEAD_OF_CHUNKS)
        elif size is None:
            self._body = _Body.UNTIL_CLOSED
        elif size:
            self._body, self._left = _Body.COUNTED, size

    def _from_chunks(self) -> bytes:
        chunks, unread = self._chunks, self.unread
        while self.unread and not chunks.is_whole:
            self._feed_parser()
        piece = b"".join(chunks.pieces)
        chunks.pieces.clear()
        # Extensions and trailers without end would fill the memory, or hold the connection.
        self._left = MAX_HEAD if piece else self._left - (unread - self.unread)
        if self._left < 0:
            raise Malformed(431)
        if chunks.is_whole:
            self._body = _Body.OVER
            self._end_parsing()
        else:
            # A blank line may begin in what the parser has had, and end in what is still to come.
            self._buffer = self._buffer[1 - len(_BLANK_LINE) :]
            self._fed = len(self._buffer)
        return piece


def has_body(method: str, status: int) -> bool:
    """Whether an answer has one, whatever its headers say."""
    return method != "HEAD" and status not in _WITHOUT_BODY


def _version_of(parser: _Parser) -> bytes:
    version = _VERSIONS.get(parser.get_http_version())
    if version is None:
        raise Malformed
    return version


def _framing(headers: list[Header], version: bytes) -> tuple[int | None, bool, int, bool]:
    """The declared size, whether it is chunked, how many hosts it names, and if more may follow."""
    size, is_chunked, hosts, keeps_alive = None, False, 0, version == b"1.1"
    for name, value in headers:
        if name == b"host":
            hosts += 1
        elif name == b"content-length":
            if not value.isdigit() or len(value) > 20:
                raise Malformed
            size = int(value)
        elif name == b"transfer-encoding":
            if is_chunked or value.lower() != b"chunked" or version != b"1.1":
                raise Malformed
            is_chunked = True
        elif name == b"connection" and b"close" in map(bytes.strip, value.lower().split(b",")):
            keeps_alive = False
    if is_chunked and size is not None:
        raise Malformed
    return size, is_chunked, hosts, keeps_alive
