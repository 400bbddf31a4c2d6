"""Waiting for other tasks: by key, so that a slow job on one credential holds up no other."""

from __future__ import annotations

import weakref
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

import trio

from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


class Locks:
    def __init__(self) -> None:
        # A lock lives only while some task holds it or waits for it.
        self._locks: weakref.WeakValueDictionary[Hashable, trio.Lock] = (
            weakref.WeakValueDictionary()
        )

    def __getitem__(self, key: Hashable) -> trio.Lock:
        return self._locks.setdefault(key, trio.Lock())


class _Attempt(Generic[T]):
    def __init__(self) -> None:
        self.done = trio.Event()
        self.results: list[T] = []
        """Empty if it failed, or if its caller was cancelled."""
        self.error: CredError | None = None


class Shared(Generic[T]):
    """Callers who want the same thing at once get one attempt's outcome, good or bad."""

    def __init__(self) -> None:
        self._running: dict[Hashable, _Attempt[T]] = {}

    async def run(self, key: Hashable, work: Callable[[], Awaitable[T]]) -> T:
        while key in self._running:
            attempt = self._running[key]
            await attempt.done.wait()
            if attempt.error:
                raise attempt.error.copy()
            if attempt.results:
                return attempt.results[0]
        attempt = self._running[key] = _Attempt()
        try:
            attempt.results.append(await work())
            return attempt.results[0]
        except CredError as error:
            attempt.error = error
            raise
        finally:
            del self._running[key]
            attempt.done.set()


async def run_until(
    interruption: Callable[[], Awaitable[object]], work: Callable[[], Awaitable[T]]
) -> T | None:
    """Run `work`. If `interruption` returns first, the work is cancelled and the result is None."""
    result: T | None = None
    error: CredError | None = None

    async def watch() -> None:
        await interruption()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        try:
            result = await work()
        except CredError as failure:
            error = failure  # Raised in here, it would come out wrapped in a group.
        nursery.cancel_scope.cancel()
    if error:
        raise error
    return result
