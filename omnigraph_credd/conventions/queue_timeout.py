"""Taking turns at something slow, such as a keychain, without being timed out for the queue."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import trio

# Moving every waiter's deadline at each answer would cost a long queue more than its work does.
_COARSE_SECONDS = 0.05
_LONG_QUEUE = 16


class QueueTimeout:
    """A time limit that runs out only if the queue has stopped moving.

    Each waiter's time starts again whenever any of them gets its answer. So a long queue of slow
    calls is served in full, while behind one call that hangs everybody gives up in time.
    """

    def __init__(self) -> None:
        self._waiting: dict[trio.CancelScope, float] = {}
        self._noted_at = -math.inf

    @contextlib.contextmanager
    def move_on_after(self, seconds: float) -> Iterator[None]:
        """Like trio's function of that name. Put it around both the waiting and the call."""
        with trio.move_on_after(seconds) as scope:
            self._waiting[scope] = seconds
            try:
                yield
            finally:
                del self._waiting[scope]

    def note_progress(self) -> None:
        now = trio.current_time()
        if len(self._waiting) > _LONG_QUEUE and now < self._noted_at + _COARSE_SECONDS:
            return
        self._noted_at = now
        for scope, seconds in self._waiting.items():
            scope.deadline = now + seconds
