"""A file that is parsed once, and again only after it changes. A hit costs one `stat`."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import trio

from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

_SECOND = 10**9


def _settled(stamp: files.Stamp) -> bool:
    """Whether a later write is sure to get another stamp.

    File times move in ticks, so a file that was read in the tick of its last write can change
    again unseen. A time with no fraction tells of a file system that counts whole seconds.
    """
    if stamp is None:
        return True
    changed = stamp[0]
    tick = _SECOND // 50 if changed % _SECOND else 2 * _SECOND
    return abs(time.time_ns() - changed) > tick


@dataclass(frozen=True, slots=True)
class _Parsed(Generic[T]):
    digest: bytes | None
    """Of the file's bytes. None stands for no file."""
    result: T | CredError


def _digest(data: bytes | None) -> bytes | None:
    return None if data is None else hashlib.sha256(data).digest()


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
        self.times_forgotten = 0

    async def load(self) -> T:
        parsed = self._if_current()
        if parsed is None:
            async with self._lock:
                parsed = self._if_current() or await self._reload()
        if isinstance(parsed.result, CredError):
            raise parsed.result.copy()
        return parsed.result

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

    def forget(self) -> None:
        """Drop the content, and that of a reading that is under way."""
        self._parsed = None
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
        parsed = await trio.to_thread.run_sync(self._read, self._parsed, abandon_on_cancel=True)
        if times_forgotten == self.times_forgotten:
            self._parsed, self._stamp, self._stamp_tells = parsed, stamp, stamp_tells
        return parsed

    def _read(self, before: _Parsed[T] | None) -> _Parsed[T]:
        data = files.read(self.path, private=self._private, code=self._code)
        digest = _digest(data)
        if before is not None and before.digest == digest:
            return before
        try:
            return _Parsed(digest, self._parse(data))
        except CredError as error:
            return _Parsed(digest, error.copy())
