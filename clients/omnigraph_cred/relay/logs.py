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

import msgspec

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.text import timestamp

_STDERR = 2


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


@functools.lru_cache(1)
def _start_of_line(second: int) -> bytes:
    return b'{"time": "%s", ' % timestamp(second).encode()


def members(**fields: object) -> bytes:
    """As `json` writes them, in printable ASCII. msgspec is much faster, but escapes less."""
    try:
        written = msgspec.json.format(msgspec.json.encode(fields), indent=0)
        if written.isascii() and b"\x7f" not in written:
            return written[1:-1]
    except UnicodeError:
        pass
    return json.dumps(fields).encode()[1:-1]


def write(event: str, **fields: object) -> bool:
    """Returns whether the line was written."""
    return write_members(members(event=event, **fields))


def write_members(*lines: bytes) -> bool:
    """Each line is all of its members but the time."""
    start = _start_of_line(int(time.time()))
    line = start + (b"}\n" + start).join(lines) + b"}\n"
    if _Log.lock is None:
        return _write_line(line)
    fcntl.lockf(_Log.lock, fcntl.LOCK_EX)
    try:
        return _write_line(line)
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


class NewWarnings:
    """For something that is tried again and again. A fault is told each time that it begins."""

    def __init__(self) -> None:
        self._of_last_try: set[str] = set()
        self._of_this_try: set[str] = set()

    def begin_try(self) -> None:
        self._of_last_try, self._of_this_try = self._of_this_try, set()

    def warn(self, message: str) -> None:
        if message not in self._of_last_try | self._of_this_try:
            warn(message)
        self._of_this_try.add(message)


def record(line: bytes) -> None:
    """As `write_members`, for a line without which the request must not go on."""
    if not write_members(line):
        raise Refusal(503, "the gate cannot write its log", ("retry-after", "1"))


def check_writable() -> None:
    """After a failure, nothing is served until a line has been written again."""
    if _Log.has_failed:
        message = "the log could not be written for a while; requests got 503"
        record(members(event="warning", message=message))
