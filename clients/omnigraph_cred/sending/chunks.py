"""Joins the tiny chunks of an answer before httpx sees them.

OmniGraph 0.8.0 sends each JSON token of an export as a chunk of its own. httpx takes chunks apart
in Python, which would be most of an export's time. llhttp does it here, for all that has arrived.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from omnigraph_cred.relay import writer
from omnigraph_cred.relay.reader import Malformed, Reader

_HEAD_END = b"\r\n\r\n"


class ChunkJoiner:
    """For the `trace` extension of one request, on a connection that serves no other."""

    def __init__(self) -> None:
        self._stream: Any = None
        self._receive: Callable[[int, float | None], bytes]
        self._reader = Reader()
        self._head = b""
        self._is_past_head = False
        self._is_chunked = False

    def trace(self, event: str, info: dict[str, Any]) -> None:
        if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
            self._stream = info["return_value"]
        elif event == "http11.receive_response_headers.started" and self._stream:
            if info["request"].method != b"CONNECT":
                self._receive, self._stream.read = self._stream.read, self._read

    def _read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        """No bytes mean that the server has closed, so it reads until it has some."""
        while True:
            data = self._receive(max_bytes, timeout)
            try:
                joined = self._joined(data)
            except Malformed:
                return b""  # httpx will say that the answer is cut short.
            if joined or not data:
                return joined

    def _joined(self, data: bytes) -> bytes:
        if not self._is_past_head:
            return self._with_head(data)
        if not self._is_chunked:
            return data
        self._reader.feed(data)
        return self._next_chunk()

    def _with_head(self, data: bytes) -> bytes:
        """An answer that is not plainly chunked is left to httpx, which is more lenient."""
        self._head += data
        self._reader.feed(data)
        try:
            head = self._reader.response("GET")
        except Malformed:
            self._is_past_head = True
            return self._head
        if head is None:
            return b""
        self._is_past_head = True
        self._is_chunked = self._reader.is_in_body and writer.CHUNKED in head.headers
        if not self._is_chunked:
            return self._head
        return self._head.partition(_HEAD_END)[0] + _HEAD_END + self._next_chunk()

    def _next_chunk(self) -> bytes:
        chunk = writer.chunk(self._reader.piece() or b"")
        self._is_chunked = self._reader.is_in_body
        return chunk if self._is_chunked else chunk + writer.LAST_CHUNK
