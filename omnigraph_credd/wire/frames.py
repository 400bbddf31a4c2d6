"""A frame is a 4-byte big-endian length and one msgpack map. No I/O happens here.

Loading the msgpack library would add about a third to a command such as `token`. So a process that
`is_brief` first tries `pack_brief` and `unpack_brief`, which handle what such a command usually
meets, exactly as the library would. For anything else they raise `Unusual`, and it takes over.
"""

from __future__ import annotations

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

# Paths and variables are bytes on Unix; those that are not UTF-8 must survive the trip.
_TEXT_ERRORS = "surrogateescape"

# Past this size, the library is worth loading.
_LONGEST_BRIEF = 16384
_CONSTANTS = {0xC0: None, 0xC2: False, 0xC3: True}

# Each kind of value starts with a marker that gives a number: its value, or its length. A small
# number is added to the first marker. A larger one follows in as many bytes as its marker says.
_SMALL = {int: (0x00, 128), dict: (0x80, 16), list: (0x90, 16), str: (0xA0, 32), bytes: (0, 0)}
_LARGER: dict[int, tuple[type, int]] = {
    0xC4: (bytes, 1),
    0xC5: (bytes, 2),
    0xCC: (int, 1),
    0xCD: (int, 2),
    0xCE: (int, 4),
    0xD9: (str, 1),
    0xDA: (str, 2),
    0xDC: (list, 2),
    0xDE: (dict, 2),
}


def _pack(value: object) -> bytes:
    import msgpack

    body: bytes = msgpack.packb(value, unicode_errors=_TEXT_ERRORS)
    return body


def _unpack(body: bytearray) -> object:
    import msgpack

    try:
        return msgpack.unpackb(body, unicode_errors=_TEXT_ERRORS)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise CredError("bad_request", "the frame is not valid msgpack", _HINT) from None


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
    try:
        body = pack_brief(message) if is_brief else _pack(message)
    except Unusual:
        body = _pack(message)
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

    packer = msgpack.Packer(unicode_errors=_TEXT_ERRORS)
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
        self._is_brief = is_brief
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
        try:
            return _as_map(unpack_brief(bytes(body)) if self._is_brief else _unpack(body))
        except Unusual:
            return _as_map(_unpack(body))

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


class Unusual(Exception):
    """It may or may not be valid msgpack."""


def pack_brief(value: object) -> bytes:
    for marker, constant in _CONSTANTS.items():
        if value is constant:
            return bytes([marker])
    if isinstance(value, int) and value >= 0:
        return _head(int, value)
    if isinstance(value, str):
        data = value.encode(errors=_TEXT_ERRORS)
        return _head(str, len(data)) + data
    if isinstance(value, bytes):
        return _head(bytes, len(value)) + value
    if isinstance(value, list | tuple):
        return _head(list, len(value)) + b"".join(map(pack_brief, value))
    if isinstance(value, dict):
        pairs = (pack_brief(key) + pack_brief(child) for key, child in value.items())
        return _head(dict, len(value)) + b"".join(pairs)
    raise Unusual


def _head(kind: type, number: int) -> bytes:
    first, limit = _SMALL[kind]
    if number < limit:
        return bytes([first + number])
    for marker, (its_kind, size) in _LARGER.items():
        if its_kind is kind and number < 256**size:
            return bytes([marker]) + number.to_bytes(size, "big")
    raise Unusual


def unpack_brief(data: bytes) -> object:
    if len(data) > _LONGEST_BRIEF:
        raise Unusual
    reader = _BriefReader(data)
    try:
        value = reader.value()
    except RecursionError:
        raise Unusual from None
    if reader.at != len(data):
        raise Unusual
    return value


class _BriefReader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.at = 0

    def value(self) -> object:
        (marker,) = self._take(1)
        if marker in _CONSTANTS:
            return _CONSTANTS[marker]
        kind, number = self._head(marker)
        if kind is int:
            return number
        if kind is list:
            return [self.value() for _ in range(number)]
        if kind is dict:
            return {self._key(): self.value() for _ in range(number)}
        data = self._take(number)
        return data if kind is bytes else data.decode(errors=_TEXT_ERRORS)

    def _key(self) -> str:
        key = self.value()
        if not isinstance(key, str):
            raise Unusual
        return key

    def _head(self, marker: int) -> tuple[type, int]:
        for kind, (first, limit) in _SMALL.items():
            if first <= marker < first + limit:
                return kind, marker - first
        if marker not in _LARGER:
            raise Unusual
        kind, size = _LARGER[marker]
        return kind, int.from_bytes(self._take(size), "big")

    def _take(self, size: int) -> bytes:
        start, self.at = self.at, self.at + size
        if self.at > len(self._data):
            raise Unusual
        return self._data[start : self.at]
