"""The gate's log: JSON Lines on standard error, so that no caller's text can forge a line.

A gate never decides off the record. While its log's reader is slow, writing blocks. While the log
cannot be written at all, `record` refuses the request.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import json
import os
import select
import sys
import time
from collections.abc import Iterator

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.text import timestamp

_STDERR = 2
_timestamp = functools.lru_cache(1)(timestamp)


class _Log:
    has_failed = False
    """Whether the last line could not be written."""
    is_mid_line = False
    lock: int | None = None


@contextlib.contextmanager
def shared(lock: int) -> Iterator[None]:
    """Other processes write to this log too. Each holds a lock on that file for a whole line."""
    _Log.lock = lock
    try:
        yield
    finally:
        _Log.lock = None


def write(event: str, **fields: object) -> bool:
    """Returns whether the line was written."""
    return write_members(_members(event, **fields))


def _members(event: str, **fields: object) -> str:
    return json.dumps({"event": event, **fields})[1:-1]


# A busy caller's lines are the same, but for their time and their id.
members_remembered = functools.lru_cache(32)(_members)


def write_members(members: str) -> bool:
    """For a line whose members, but for its time, are JSON already."""
    line = f'{{"time": "{_timestamp(int(time.time()))}", {members}}}\n'
    if _Log.lock is None:
        return _write_line(line.encode())
    fcntl.lockf(_Log.lock, fcntl.LOCK_EX)
    try:
        return _write_line(line.encode())
    finally:
        fcntl.lockf(_Log.lock, fcntl.LOCK_UN)


def _write_line(line: bytes) -> bool:
    # A line that a full disk cut short must not swallow the next.
    rest = b"\n" + line if _Log.is_mid_line else line
    # If it was closed when we started, its descriptor now belongs to something else.
    is_open = sys.stderr is not None
    while rest and is_open:
        try:
            rest = rest[os.write(_STDERR, rest) :]
            _Log.is_mid_line = bool(rest)
        except BlockingIOError:
            select.select([], [_STDERR], [])
        except OSError:
            break
    _Log.has_failed = bool(rest)
    return not rest


def warn(message: str) -> None:
    write("warning", message=message)


def record(event: str, request_id: str | None = None, /, **fields: str | None) -> None:
    """For a line without which the request must not go on."""
    members = members_remembered(event, **fields)
    if not write_members(f'{members}, "request_id": "{request_id}"' if request_id else members):
        raise Refusal(503, "the gate cannot write its log", ("retry-after", "1"))


def check_writable() -> None:
    """After a failure, nothing is served until a line has been written again."""
    if _Log.has_failed:
        record("warning", message="the log could not be written for a while; requests got 503")
