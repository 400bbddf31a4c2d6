"""Waiting for other tasks: by key, so that a slow job on one credential holds up no other."""

from __future__ import annotations

import weakref
from collections.abc import Awaitable, Callable, Hashable
from typing import TypeVar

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
