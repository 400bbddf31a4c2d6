"""The connections to one upstream: those that are kept for reuse, and those that are silent."""

from __future__ import annotations

import weakref

import trio

from omnigraph_cred.relay.line import Line

SILENCE_SECONDS = 600
# Shorter than any common server's own idle limit, so that a write seldom meets a closing socket.
_KEEP_SECONDS = 4
_MAX_KEPT = 256
_PATROL_SECONDS = 1


class Lines:
    def __init__(self) -> None:
        self._kept: list[Line] = []
        self._silent_since: weakref.WeakKeyDictionary[Line, float] = weakref.WeakKeyDictionary()
        self._is_closed = False

    def add(self, line: Line) -> Line:
        self._silent_since[line] = trio.current_time()
        return line

    def take(self, identity: object) -> Line | None:
        """A kept one that was made with this TLS identity."""
        while self._kept:
            line = self._kept.pop()
            is_recent = trio.current_time() - line.kept_at < _KEEP_SECONDS
            if is_recent and line.identity == identity and line.is_quiet():
                return line
            line.close()
        return None

    def put_back(self, line: Line) -> None:
        if line.is_reusable and len(self._kept) < _MAX_KEPT:
            line.kept_at = trio.current_time()
            self._kept.append(line)
        else:
            line.close()

    def close(self) -> None:
        self._is_closed = True
        while self._kept:
            self._kept.pop().close()

    async def patrol(self) -> None:
        """Until `close`. A deadline on each wait would be a tenth of a quick request's time."""
        while not self._is_closed:
            await trio.sleep(_PATROL_SECONDS)
            self._end_the_overdue(trio.current_time())

    def _end_the_overdue(self, now: float) -> None:
        while self._kept and now - self._kept[0].kept_at >= _KEEP_SECONDS:
            self._kept.pop(0).close()
        for line, since in list(self._silent_since.items()):
            if line.has_moved or not line.waits:
                line.has_moved, self._silent_since[line] = False, now
            elif now - since >= SILENCE_SECONDS:
                line.time_out()
