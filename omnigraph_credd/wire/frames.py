"""A frame is a 4-byte big-endian length and one msgpack map. No I/O happens here.

A process that `is_brief` sends a few messages and exits. It loads the msgpack library only for a
message that `brief` cannot handle.
"""

from __future__ import annotations

from omnigraph_credd.wire import brief
from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping
    from typing import Any, TypeAlias

    Unpacked: TypeAlias = dict[str, Any]
    """A map as it arrived, before anything has been checked."""

MAX_FRAME = 1 << 20
# Leaves room in a frame for the map around a part.
_PART = MAX_FRAME - 1024
_HINT = "a frame is a 4-byte big-endian length and one msgpack map"


def _pack(value: object) -> bytes:
    import msgpack

    body: bytes = msgpack.packb(value, unicode_errors=brief.TEXT_ERRORS)
    return body


def _pack_briefly(value: object) -> bytes:
    try:
        return brief.pack(value)
    except brief.Unusual:
        return _pack(value)


def _unpack(body: bytearray) -> object:
    import msgpack

    try:
        return msgpack.unpackb(body, unicode_errors=brief.TEXT_ERRORS)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise CredError("bad_request", "the frame is not valid msgpack", _HINT) from None


def _unpack_briefly(body: bytearray) -> object:
    try:
        return brief.unpack(bytes(body))
    except brief.Unusual:
        return _unpack(body)


def _as_map(message: object) -> Unpacked:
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


def encode_request(message: Mapping[str, object], *, is_brief: bool = False) -> bytes:
    body = _pack_briefly(message) if is_brief else _pack(message)
    _check_size(len(body))
    return _frame(body)


def encode_reply(message: Mapping[str, object]) -> bytes:
    """One frame or, for a long listing, several that each carry a part of the packed reply."""
    return _framed_reply(_pack(message), message.get("id"))


def encode_long_reply(message: Mapping[str, object]) -> bytes:
    """The same bytes as `encode_reply`, for a thread to make.

    msgpack holds up every other thread while it packs, so it is given small pieces.
    """
    return _framed_reply(b"".join(_packed_pieces(message)), message.get("id"))


def _packed_pieces(message: Mapping[str, object]) -> Iterator[bytes]:
    import msgpack

    packer = msgpack.Packer(unicode_errors=brief.TEXT_ERRORS)
    yield packer.pack_map_header(len(message))
    for name, value in message.items():
        yield packer.pack(name)
        if isinstance(value, list):
            yield packer.pack_array_header(len(value))
            for item in value:
                yield packer.pack(item)
        else:
            yield packer.pack(value)


def _framed_reply(body: bytes, request_id: object) -> bytes:
    if len(body) <= MAX_FRAME:
        return _frame(body)
    framed = []
    for start in range(0, len(body), _PART):
        end = start + _PART
        part = {"id": request_id, "part": body[start:end], "last": end >= len(body)}
        framed.append(_frame(_pack(part)))
    return b"".join(framed)


class Decoder:
    """Turns the bytes of one connection into messages."""

    def __init__(self, *, is_brief: bool = False) -> None:
        self._unpack = _unpack_briefly if is_brief else _unpack
        self._buffer = bytearray()
        self._parts = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    @property
    def in_frame(self) -> bool:
        return bool(self._buffer)

    def next_frame(self) -> Unpacked | None:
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
        return _as_map(self._unpack(body))

    def next_reply(self) -> Any:
        """Like `next_frame`, but joins a reply that came in parts. Its reader knows its type."""
        while True:
            message = self.next_frame()
            if message is None or "part" not in message:
                return message
            self._parts += message["part"]
            if message["last"]:
                whole, self._parts = self._parts, bytearray()
                return _as_map(_unpack(whole))
