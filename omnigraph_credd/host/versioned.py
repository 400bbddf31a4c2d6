"""Reads one of our own JSON files, each of which says which version of its format it has."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

import msgspec

from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


class _Header(msgspec.Struct):
    version: int


def parse(path: Path, data: bytes, kind: type[T], version: int, code: str, hint: str) -> T:
    """`code` and `hint` are for a damaged file. One from a later release is not called damaged."""
    text = files.decode(path, data, code)
    try:
        found = msgspec.json.decode(text, type=_Header).version
        if found == version:
            return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, RecursionError):
        raise CredError(code, f"{path} is damaged", hint) from None
    raise CredError(code, f"{path} has format version {found}", "upgrade omnigraph-credd")
