"""A frame is a 4-byte big-endian length and one msgpack map. No I/O happens here."""

from __future__ import annotations

import msgpack

from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    Message: TypeAlias = dict[str, Any]
else:
    Message = dict

MAX_FRAME = 1 << 20
# Leaves room in a frame for the map around a part.
_PART = MAX_FRAME - 1024
# Paths and variables are bytes on Unix; those that are not UTF-8 must survive the trip.
_TEXT_ERRORS = "surrogateescape"
_HINT = "a frame is a 4-byte big-endian length and one msgpack map"


def _pack(message: Message) -> bytes:
    body: bytes = msgpack.packb(message, unicode_errors=_TEXT_ERRORS)
    return body


def _unpack(body: bytes | bytearray) -> Message:
    try:
        message = msgpack.unpackb(body, unicode_errors=_TEXT_ERRORS)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise CredError("bad_request", "the frame is not valid msgpack", _HINT) from None
    if not isinstance(message, dict):
        raise CredError("bad_request", "the frame does not hold a map", _HINT)
    return message


def _check_size(size: int) -> None:
    if size > MAX_FRAME:
        raise CredError(
            "too_large", f"a frame of {size} bytes is over the limit of 1 MiB", "send less at once"
        )


def _frame(body: bytes) -> bytes:
    return len(body).to_bytes(4, "big") + body


def encode_request(message: Message) -> bytes:
    body = _pack(message)
    _check_size(len(body))
    return _frame(body)


def encode_reply(message: Message) -> bytes:
    """One frame or, for a long listing, several that each carry a part of the packed reply."""
    body = _pack(message)
    if len(body) <= MAX_FRAME:
        return _frame(body)
    parts = (
        {"id": message.get("id"), "part": body[at : at + _PART], "last": at + _PART >= len(body)}
        for at in range(0, len(body), _PART)
    )
    return b"".join(_frame(_pack(part)) for part in parts)


class Decoder:
    """Turns the bytes of one connection into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._parts = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    @property
    def in_frame(self) -> bool:
        return bool(self._buffer)

    def next_frame(self) -> Message | None:
        """The next whole frame's map, or None until more bytes are fed."""
        buffer = self._buffer
        if len(buffer) < 4:
            return None
        size = int.from_bytes(buffer[:4], "big")
        _check_size(size)
        if len(buffer) < size + 4:
            return None
        body = buffer[4 : size + 4]
        del buffer[: size + 4]
        return _unpack(body)

    def next_reply(self) -> Message | None:
        """Like `next_frame`, but joins a reply that came in parts."""
        while (message := self.next_frame()) is not None and "part" in message:
            self._parts += message["part"]
            if message["last"]:
                whole, self._parts = self._parts, bytearray()
                return _unpack(whole)
        return message
