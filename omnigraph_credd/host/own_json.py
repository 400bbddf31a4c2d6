"""Our own JSON: files that say which version of their format they have, and logs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TypeVar

import msgspec

from omnigraph_credd.host import files
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import AuditRecord


class Versioned(msgspec.Struct):
    version: int


T = TypeVar("T", bound=Versioned)


def parse(path: Path, data: bytes | None, empty: T, code: str, hint: str) -> T:
    """`empty` stands for no file, and gives the type and the version to expect.

    `code` and `hint` are for a damaged file. One from a later release is not called damaged.
    """
    if data is None:
        return empty
    text = files.decode(path, data, code)
    try:
        found = msgspec.json.decode(text, type=Versioned).version
        if found == empty.version:
            return msgspec.json.decode(text, type=type(empty))
    except (msgspec.DecodeError, RecursionError):
        raise CredError(code, f"{path} is damaged", hint) from None
    raise CredError(code, f"{path} has format version {found}", "upgrade omnigraph-credd")


def write(path: Path, content: Versioned) -> None:
    """Indented, for a person to read. Blocks."""
    files.write(path, msgspec.json.format(msgspec.json.encode(content), indent=1) + b"\n")


def record_in(line: bytes) -> AuditRecord | None:
    """None unless it is a JSON object that a reply can carry: a full disk can damage a line."""
    try:
        record = json.loads(line)
        if not isinstance(record, dict):
            return None
        frames.encode_reply({"record": record})
    except (ValueError, OverflowError, RecursionError):
        return None
    return record
