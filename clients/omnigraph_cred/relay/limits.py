"""What one caller may take of a relay: memory for bodies, time for parsing, and open files.

A gate tells its callers apart by their actors. Any other relay has one caller, whose actor is None.
A caller who is at a limit waits, and nobody else waits for that caller.
"""

from __future__ import annotations

import functools
import math
import resource
from collections.abc import Callable
from typing import Literal, Protocol, TypeVar
from weakref import WeakValueDictionary

import trio

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.routes import MAX_BODY
from omnigraph_credd.conventions import system
from omnigraph_credd.conventions.queue_timeout import QueueTimeout

T = TypeVar("T")

# Memory for bodies

SMALL_BODY = 4096
"""A body of this size leaves its sender together with the head, though a proxy may part the two."""
FREE_BODY = 64 << 10
"""A body of this size needs no turn, since a connection's buffer may hold as much anyway."""

BodySize = Literal["medium", "large"]
_TURNS: dict[BodySize, int] = {"medium": 32, "large": 4}

EndTurn = Callable[[], None]


def size_class(size: int) -> BodySize:
    return "large" if size > MAX_BODY else "medium"


def no_turn() -> Refusal:
    return Refusal(429, "this actor is already sending several loads", ("retry-after", "1"))


class Turns(Protocol):
    """Each actor's few turns at having a body in our memory."""

    async def take(self, actor: str | None, size: BodySize) -> EndTurn:
        """Waits for a turn. Call the result once, to end it."""


class _Queue:
    def __init__(self, size: BodySize) -> None:
        self.free = trio.Semaphore(_TURNS[size])
        self.timeout = QueueTimeout()

    def end_turn(self) -> None:
        self.free.release()
        self.timeout.note_progress()


class OwnTurns:
    """They are counted in this process."""

    def __init__(self, seconds_for_large: float = math.inf) -> None:
        """A large body gets 429 if its actor's queue has not moved for that long."""
        self._seconds: dict[BodySize, float] = {"medium": math.inf, "large": seconds_for_large}
        self._queues: WeakValueDictionary[tuple[str | None, BodySize], _Queue] = (
            WeakValueDictionary()
        )

    async def take(self, actor: str | None, size: BodySize) -> EndTurn:
        queue = self._queues.setdefault((actor, size), _Queue(size))
        with queue.timeout.move_on_after(self._seconds[size]):
            await queue.free.acquire()
            return queue.end_turn
        raise no_turn()


# Time for parsing

# More would leave the event loop no turn at the interpreter.
_PARSING_THREADS = 2


class Parsers:
    """An actor has one body parsed at a time, so the actors who have work to do take turns."""

    def __init__(self) -> None:
        self._threads = trio.CapacityLimiter(_PARSING_THREADS)
        self._by_actor: WeakValueDictionary[str | None, trio.Lock] = WeakValueDictionary()

    async def run(self, actor: str | None, size: int, parse: Callable[[], T]) -> T:
        if size <= SMALL_BODY:
            return parse()
        async with self._by_actor.setdefault(actor, trio.Lock()):
            return await trio.to_thread.run_sync(parse, limiter=self._threads)


class SharedLimits:
    """Those that all the requests of one server share."""

    def __init__(self, turns: Turns | None = None) -> None:
        self.turns = turns or OwnTurns()
        self.parsers = Parsers()


# Open files

_MAX_CONNECTIONS = 4096
_WANTED_FILES = 4 * _MAX_CONNECTIONS
_FILES_FOR_THE_REST = 64
FEW_CONNECTIONS = 32
"""So many fit any system's usual limit on open files."""


def max_connections(processes: int) -> int:
    """For one of the processes that share a port. Each caller needs a file at the upstream too."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    files = _WANTED_FILES if hard == resource.RLIM_INFINITY else hard
    fitting = max((files - _FILES_FOR_THE_REST) // 2, FEW_CONNECTIONS)
    return min(_MAX_CONNECTIONS // processes, fitting)


@functools.cache
def allow_many_files() -> None:
    """Call it only when there is a need. A command that is started later inherits the limit."""
    system.allow_descriptors(_WANTED_FILES)
