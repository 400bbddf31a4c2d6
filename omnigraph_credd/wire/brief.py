"""msgpack for a few short messages, with no import. No I/O.

Loading the msgpack library takes a command such as `token` longer than all the rest of its work.
This writes and reads only what such a command usually meets, exactly as the library would. For
anything else it raises `Unusual`, and the library takes over.
"""

from __future__ import annotations

# Paths and variables are bytes on Unix; those that are not UTF-8 must survive the trip.
TEXT_ERRORS = "surrogateescape"

# Past this size, the library is worth loading.
_LONGEST = 16384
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


class Unusual(Exception):
    """It may or may not be valid msgpack."""


def pack(value: object) -> bytes:
    for marker, constant in _CONSTANTS.items():
        if value is constant:
            return bytes([marker])
    if isinstance(value, int) and value >= 0:
        return _head(int, value)
    if isinstance(value, str):
        data = value.encode(errors=TEXT_ERRORS)
        return _head(str, len(data)) + data
    if isinstance(value, bytes):
        return _head(bytes, len(value)) + value
    if isinstance(value, list | tuple):
        return _head(list, len(value)) + b"".join(map(pack, value))
    if isinstance(value, dict):
        pairs = (pack(key) + pack(child) for key, child in value.items())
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


def unpack(data: bytes) -> object:
    if len(data) > _LONGEST:
        raise Unusual
    reader = _Reader(data)
    try:
        value = reader.value()
    except RecursionError:
        raise Unusual from None
    if reader.at != len(data):
        raise Unusual
    return value


class _Reader:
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
        return data if kind is bytes else data.decode(errors=TEXT_ERRORS)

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
