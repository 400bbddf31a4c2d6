"""Keeps what a gate has read up to date in the background, and reports what fails."""

from __future__ import annotations

import logging
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Generic, TypeVar

import trio

from omnigraph_credd.conventions.text import printable, timestamp
from omnigraph_credd.host import files
from omnigraph_credd.host.last_good import stays_in_force
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import InForce

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 0.5
# With the time that a call takes, this keeps a change within the two seconds that we promise.
AWS_POLL_SECONDS = 1.5

Job = Callable[[], Awaitable[None]]
Digests = dict[tuple[str, str], str]
"""By the kind of list or policy, and its name."""


class Versions:
    """What is in force, and the latest changes to that. No change waits to be asked for."""

    def __init__(self) -> None:
        self.digests: Callable[[], Digests] = dict
        self.changes = 0
        self._current: dict[tuple[str, str], InForce] = {}
        self._latest: deque[InForce] = deque(maxlen=1000)

    def note_changes(self) -> None:
        now = self.digests()
        for key in now | self._current:
            if key in self._current and self._current[key]["digest"] == now.get(key):
                continue
            (kind, name), since = key, timestamp(time.time())
            self._current[key] = {
                "kind": kind,
                "name": name,
                "digest": now.get(key),
                "since": since,
            }
            self._latest.append(self._current[key] if key in now else self._current.pop(key))
            self.changes += 1

    def after(self, changes: int | None) -> list[InForce]:
        """For someone who knows of that many changes. With None, it is all that is in force."""
        if changes is None:
            return list(self._current.values())
        return list(self._latest)[changes - self.changes :] if changes < self.changes else []


class Health:
    """Warnings, counts and background jobs of one gate. The gate collects the first two."""

    def __init__(self) -> None:
        self._notices: deque[str] = deque(maxlen=100)
        self.failures: Counter[str] = Counter()
        self.jobs: list[Job] = []
        self.versions = Versions()
        self._failing: dict[object, str] = {}

    def warn(self, message: str) -> None:
        log.warning("%s", printable(message))
        self._notices.append(message)

    def take_notices(self) -> list[str]:
        notices = list(self._notices)
        self._notices.clear()
        return notices

    def failed(self, part: object, kind: str, message: str) -> None:
        """Counted each time, and told once for as long as it fails in the same way."""
        self.failures[kind] += 1
        if self._failing.get(part) != message:
            self._failing[part] = message
            self.warn(message)

    def recovered(self, part: object) -> None:
        self._failing.pop(part, None)


class Reloaded(Generic[T]):
    """A value that is read again and again. A bad reading leaves the last good one in force."""

    def __init__(self, value: T) -> None:
        self.value = value

    @classmethod
    async def poll(
        cls, read: Callable[[], Awaitable[T]], seconds: float, kind: str, health: Health
    ) -> Reloaded[T]:
        """The first reading has to succeed."""
        live = cls(await read())
        live.follow(read, seconds, kind, health)
        return live

    def follow(
        self, read: Callable[[], Awaitable[T]], seconds: float, kind: str, health: Health
    ) -> None:
        async def keep_current() -> None:
            while True:
                await trio.sleep(seconds)
                try:
                    self.value = await read()
                    health.recovered(self)
                    health.versions.note_changes()
                except CredError as error:
                    health.failed(self, kind, stays_in_force(error))

        health.jobs.append(keep_current)

    @classmethod
    async def file(
        cls, path: Path, parse: Callable[[str], T], kind: str, health: Health
    ) -> Reloaded[T]:
        return await cls.poll(watch_text(path, parse).load_finished, POLL_SECONDS, kind, health)


def watch_text(path: Path, parse: Callable[[str], T]) -> Watched[T]:
    return Watched(path, lambda data: parse(files.decode(path, files.require(path, data))))
