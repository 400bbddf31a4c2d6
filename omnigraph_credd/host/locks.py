"""Waiting by key, so that a slow job on one credential holds up no other."""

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


class Shared(Generic[T]):
    """Callers who want the same thing at once get one attempt's outcome, good or bad."""

    def __init__(self) -> None:
        self._running: dict[Hashable, tuple[trio.Event, list[T | CredError]]] = {}

    async def run(self, key: Hashable, work: Callable[[], Awaitable[T]]) -> T:
        while running := self._running.get(key):
            await running[0].wait()
            for outcome in running[1]:  # There is none if its caller was cancelled.
                if isinstance(outcome, CredError):
                    raise outcome.copy()
                return outcome
        done, outcomes = self._running[key] = trio.Event(), []
        try:
            outcomes.append(result := await work())
            return result
        except CredError as error:
            outcomes.append(error)
            raise
        finally:
            del self._running[key]
            done.set()
