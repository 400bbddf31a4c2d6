"""Each actor's few turns at sending a body that has no slot yet."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator
from typing import Protocol
from weakref import WeakValueDictionary

import trio

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.queue_timeout import QueueTimeout

_TURNS = 4
_TURN_SECONDS = 10


def no_turn() -> Refusal:
    return Refusal(429, "this actor is already sending several loads", ("retry-after", "1"))


class Turns(Protocol):
    def take(self, actor: str | None) -> contextlib.AbstractAsyncContextManager[None]:
        """Waits for a turn, and holds it. Raises 429 if that actor's queue does not move."""


class _Queue:
    def __init__(self) -> None:
        self.free = trio.Semaphore(_TURNS)
        self.timeout = QueueTimeout()


class OwnTurns:
    """They are counted in this process."""

    def __init__(self) -> None:
        self._queues: WeakValueDictionary[str | None, _Queue] = WeakValueDictionary()

    @contextlib.asynccontextmanager
    async def take(self, actor: str | None) -> AsyncIterator[None]:
        queue = self._queues.setdefault(actor, _Queue())
        has_turn = False
        with queue.timeout.move_on_after(_TURN_SECONDS):
            await queue.free.acquire()
            has_turn = True
        if not has_turn:
            raise no_turn()
        try:
            yield
        finally:
            queue.free.release()
            queue.timeout.note_progress()
