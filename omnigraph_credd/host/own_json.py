"""Reads back our own JSON: files that say which version of their format they have, and logs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TypeVar

import msgspec

from omnigraph_credd.host import files
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import AuditRecord

T = TypeVar("T")


class _Header(msgspec.Struct):
    version: int


def parse_versioned(
    path: Path, data: bytes, kind: type[T], version: int, code: str, hint: str
) -> T:
    """`code` and `hint` are for a damaged file. One from a later release is not called damaged."""
    text = files.decode(path, data, code)
    try:
        found = msgspec.json.decode(text, type=_Header).version
        if found == version:
            return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, RecursionError):
        raise CredError(code, f"{path} is damaged", hint) from None
    raise CredError(code, f"{path} has format version {found}", "upgrade omnigraph-credd")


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
