"""The gate's log: JSON Lines on standard error, so that no caller's text can forge a line.

Writing blocks. A gate whose log nobody reads stops, rather than decide off the record.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import time

_unwritten: list[str] = []


@functools.lru_cache(1)
def _timestamp(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(second))


def add(event: str, **fields: object) -> None:
    """For the next `flush`, so that the requests of one moment share a system call."""
    _unwritten.append(json.dumps({"time": _timestamp(int(time.time())), "event": event, **fields}))


def flush() -> None:
    if count := len(_unwritten):
        data = "\n".join([*_unwritten[:count], ""]).encode()
        del _unwritten[:count]
        with contextlib.suppress(OSError):
            while data:
                data = data[os.write(2, data) :]


def write(event: str, **fields: object) -> None:
    add(event, **fields)
    flush()


def warn(message: str) -> None:
    write("warning", message=message)
