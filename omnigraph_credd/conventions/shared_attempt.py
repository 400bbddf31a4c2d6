"""One attempt at something slow, for all who want it at the same time."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

import trio

from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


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
