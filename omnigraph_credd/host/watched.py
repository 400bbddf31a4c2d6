"""A file that is parsed once, and again only after it changes. A hit costs one `stat`.

A command takes the file as it is. A program that keeps running takes only a finished version.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import trio

from omnigraph_credd.conventions import finished_files
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


def _settled(stamp: files.Stamp) -> bool:
    """Whether a later write is sure to get another stamp.

    File times move in ticks, so a file that was read in the tick of its last write can change
    again unseen.
    """
    if stamp is None:
        return True
    changed = stamp[0]
    return abs(time.time_ns() - changed) > finished_files.tick_of(changed)


@dataclass(frozen=True, slots=True)
class _Parsed(Generic[T]):
    digest: bytes | None
    """Of the file's bytes. None stands for no file."""
    result: T | CredError


def _digest(data: bytes | None) -> bytes | None:
    return None if data is None else hashlib.sha256(data).digest()


def _unwrapped(parsed: _Parsed[T]) -> T:
    if isinstance(parsed.result, CredError):
        raise parsed.result.copy()
    return parsed.result


@dataclass(frozen=True, slots=True)
class _Finished(Generic[T]):
    parsed: _Parsed[T]
    is_empty: bool
    stamp: files.Stamp
    stamp_tells: bool


class Watched(Generic[T]):
    """`parse` runs in a thread, and gets None for an absent file. Its errors are cached too."""

    def __init__(
        self,
        path: Path,
        parse: Callable[[bytes | None], T],
        *,
        private: bool = False,
        code: str = "bad_config",
    ) -> None:
        self.path = path
        self._name = str(path)
        self._parse = parse
        self._private = private
        self._code = code
        self._lock = trio.Lock()
        self._parsed: _Parsed[T] | None = None
        self._stamp: files.Stamp = None
        self._stamp_tells = False
        """Whether the same stamp means the same content."""
        self._finished: _Finished[T] | None = None
        self.times_forgotten = 0

    async def load(self) -> T:
        parsed = self._if_current()
        if parsed is None:
            async with self._lock:
                parsed = self._if_current() or await self._reload()
        return _unwrapped(parsed)

    async def load_for(self, caller: Caller) -> T:
        if caller.file_use is None:
            return await self.load()
        # A caller who can go on with the last good version does not wait for a slow writer.
        return await self.load_finished(is_patient=caller.file_use == "finished")

    async def load_finished(self, *, is_patient: bool = True) -> T:
        """Raises `StillBeingWritten` if the file does not stop changing."""
        stamp, last = files.stamp(self._name), self._finished
        if last and last.stamp_tells and last.stamp == stamp:
            return _unwrapped(last.parsed)
        stamp_tells = _settled(stamp)
        times_forgotten = self.times_forgotten
        seconds = finished_files.PATIENCE_SECONDS if is_patient else 0
        # It mostly sleeps, so it does not take one of the threads that all other work shares.
        data = await trio.to_thread.run_sync(
            finished_files.patiently,
            lambda: self._read_finished(had_content=bool(last and not last.is_empty)),
            seconds,
            abandon_on_cancel=True,
            limiter=trio.CapacityLimiter(1),
        )
        async with self._lock:
            parsed = await trio.to_thread.run_sync(self._parsed_from, data, abandon_on_cancel=True)
            if times_forgotten == self.times_forgotten:
                self._finished = _Finished(parsed, not data, stamp, stamp_tells)
        return _unwrapped(parsed)

    def _read_finished(self, *, had_content: bool) -> bytes | None:
        def read() -> bytes | None:
            return files.read(self.path, private=self._private, code=self._code, finished=True)

        began = time.monotonic()
        data = read()
        if had_content and not data:
            # A writer may begin by removing or emptying the file, and no file time shows when.
            time.sleep(max(began + finished_files.STILL_SECONDS - time.monotonic(), 0))
            return read()
        return data

    def result_for(self, data: bytes | None) -> T:
        """Blocks. These bytes are parsed only if they are not the ones that were parsed last."""
        last = self._parsed
        if last is None or last.digest != _digest(data) or isinstance(last.result, CredError):
            return self._parse(data)
        return last.result

    def expect(self, data: bytes, result: T) -> None:
        """We have just written `data`. The next `load` reads the file, but need not parse it."""
        self._parsed = _Parsed(_digest(data), result)
        self._stamp_tells = False
        self._finished = _Finished(self._parsed, not data, stamp=None, stamp_tells=False)

    def forget(self) -> None:
        """Drop the content, and that of a reading that is under way."""
        self._parsed = self._finished = None
        self.times_forgotten += 1

    def _if_current(self) -> _Parsed[T] | None:
        if not self._stamp_tells:
            return None
        if self._stamp is None:
            # Most files are absent, and this is the quickest way to see that one still is.
            has_changed = os.access(self._name, os.F_OK)
        else:
            has_changed = files.stamp(self._name) != self._stamp
        return None if has_changed else self._parsed

    async def _reload(self) -> _Parsed[T]:
        stamp = files.stamp(self._name)
        stamp_tells = _settled(stamp)
        times_forgotten = self.times_forgotten
        parsed = await trio.to_thread.run_sync(self._read, abandon_on_cancel=True)
        if times_forgotten == self.times_forgotten:
            self._parsed, self._stamp, self._stamp_tells = parsed, stamp, stamp_tells
        return parsed

    def _read(self) -> _Parsed[T]:
        return self._parsed_from(files.read(self.path, private=self._private, code=self._code))

    def _parsed_from(self, data: bytes | None) -> _Parsed[T]:
        digest, finished = _digest(data), self._finished
        for known in (self._parsed, finished.parsed if finished else None):
            if known is not None and known.digest == digest:
                return known
        try:
            return _Parsed(digest, self._parse(data))
        except CredError as error:
            return _Parsed(digest, error.copy())
