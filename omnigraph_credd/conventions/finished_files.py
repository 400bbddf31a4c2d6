"""Whether a file's writer has finished. Every file that a running program reloads is judged here.

The first half of a file is often a valid file too, so its text cannot tell. A version counts as
finished once it has not changed for `STILL_SECONDS`.
"""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from omnigraph_credd.wire.errors import CredError, UnavailableError

T = TypeVar("T")

STILL_SECONDS = 0.5
PATIENCE_SECONDS = 5
_LOOK_SECONDS = 0.02
_SECOND = 10**9


class StillBeingWritten(UnavailableError):
    @classmethod
    def at(cls, path: Path | str) -> CredError:
        hint = "write the new text to another file, and rename that one"
        return cls("unavailable", f"{path} is still being written", hint)


def tick_of(file_time: int) -> int:
    """The most nanoseconds by which a file's time may lag behind the write that set it.

    A time with no fraction tells of a file system that counts whole seconds.
    """
    return _SECOND // 50 if file_time % _SECOND else 2 * _SECOND


def version_of(found: os.stat_result) -> tuple[int, int, int, int]:
    """It changes with each write, and not with a rename."""
    return found.st_dev, found.st_ino, found.st_mtime_ns, found.st_size


def stays_still(descriptor: int, as_read: os.stat_result) -> bool:
    """Waits until the version that was read is old enough. False as soon as it changes. Blocks.

    It watches the open file and not its name. So a file that is replaced by one rename after
    another is never held up, since each of its versions stays as it is.
    """
    age = time.time_ns() - as_read.st_mtime_ns - tick_of(as_read.st_mtime_ns)
    old_enough_at = time.monotonic() + STILL_SECONDS - max(age / _SECOND, 0)
    while version_of(os.fstat(descriptor)) == version_of(as_read):
        if time.monotonic() >= old_enough_at:
            return True
        time.sleep(_LOOK_SECONDS)
    return False


def patiently(read: Callable[[], T], seconds: float = PATIENCE_SECONDS) -> T:
    """Reads again for as long as `read` finds its file still being written. Blocks."""
    give_up = time.monotonic() + seconds
    while True:
        try:
            return read()
        except StillBeingWritten:
            if time.monotonic() >= give_up:
                raise


def text_of(path: str) -> str:
    """For certificates, where half a chain is valid too. Blocks, and raises `OSError`."""

    def read_once() -> str:
        with open(path, encoding="utf-8", errors="replace") as file:
            as_read = os.fstat(file.fileno())
            text = file.read()
            # A pipe's end shows that its writer has finished, and it cannot be read again.
            if stat.S_ISREG(as_read.st_mode) and not stays_still(file.fileno(), as_read):
                raise StillBeingWritten.at(path)
        return text

    return patiently(read_once)
