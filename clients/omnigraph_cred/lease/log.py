"""The holder's own writes to its lease's log.

A lease's scope never changes, so a request like one that the daemon has allowed needs no question.
Two rules keep that as strict as asking:

1. The request goes on only after its line is in the log.
2. The daemon must still hold its lock on the log. It lets go the moment that the lease ends.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import time
from collections.abc import Hashable
from typing import NamedTuple

from omnigraph_credd.conventions.system import seconds_since_boot
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.wire import op

_AROUND_TIME = re.compile(r'(.*?"time":")[^"]*(.*)', re.DOTALL)
_FROM_STATUS = len(b"null}\n")
_MOST_REMEMBERED = 256


class _Allowed(NamedTuple):
    until: float
    before_time: str
    after_time: str


class LineEnd(NamedTuple):
    path: str
    """A long log has several files."""
    offset: int


class HoldersLog:
    def __init__(self, path: str | None) -> None:
        """A daemon of 0.2.0 names no path, and one on another host names none of ours."""
        self._allowed: dict[Hashable, _Allowed] = {}
        self._path = ""
        self._descriptors: list[int] = []
        """One appends, and the other overwrites."""
        if path:
            self._go_on_in(path)

    def _go_on_in(self, path: str) -> None:
        self.close()
        self._path = path
        try:
            for flag in (os.O_APPEND, 0):
                self._descriptors.append(os.open(path, os.O_WRONLY | flag))
        except OSError:
            self.close()

    def close(self) -> None:
        self.forget()
        while self._descriptors:
            os.close(self._descriptors.pop())

    def forget(self) -> None:
        self._allowed.clear()

    def remember(self, question: Hashable, line: op.LoggedLine, asked_at: float) -> LineEnd:
        if line.get("log", self._path) != self._path:
            self._go_on_in(line["log"])
        parts = _AROUND_TIME.fullmatch(line["text"])
        if parts and self._descriptors:
            if len(self._allowed) >= _MOST_REMEMBERED:
                self.forget()
            self._allowed[question] = _Allowed(asked_at + line["reuse_seconds"], *parts.groups())
        return LineEnd(self._path, line["end"])

    def repeat(self, question: Hashable) -> LineEnd | None:
        """Returns where the new line ends. None means that the daemon has to be asked."""
        allowed = self._allowed.get(question)
        if allowed is None or seconds_since_boot() >= allowed.until or not self._is_locked():
            return None
        line = f"{allowed.before_time}{timestamp(time.time())}{allowed.after_time}".encode()
        appending = self._descriptors[0]
        with contextlib.suppress(OSError):
            if os.write(appending, line) == len(line):
                return LineEnd(self._path, os.lseek(appending, 0, os.SEEK_CUR))
        self.forget()  # Only the daemon can mend a line that was cut short.
        return None

    def fill_in_status(self, end: LineEnd, status: int) -> None:
        text, offset = b"%-4d" % status, end.offset - _FROM_STATUS
        with contextlib.suppress(OSError):
            if end.path != self._path:
                with open(end.path, "r+b", buffering=0) as earlier:
                    os.pwrite(earlier.fileno(), text, offset)
            elif self._descriptors:
                os.pwrite(self._descriptors[1], text, offset)

    def _is_locked(self) -> bool:
        try:
            fcntl.flock(self._descriptors[0], fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False
