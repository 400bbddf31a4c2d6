"""A file that is parsed once, and again only after it changes. A hit costs one `stat`."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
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
        self._known: tuple[bytes | None, T | CredError] | None = None
        self._stamp: files.Stamp | bool = False

    async def load(self) -> T:
        known = self._known
        if known is None or self._has_changed():
            async with self._lock:
                known = self._known
                stamp = files.stamp(self._name)
                if known is None or stamp != self._stamp:
                    settled = _settled(stamp)
                    known = await trio.to_thread.run_sync(self._read, known, abandon_on_cancel=True)
                    self._known, self._stamp = known, settled and stamp
        result = known[1]
        if isinstance(result, CredError):
            raise result.copy()
        return result

    def _has_changed(self) -> bool:
        if self._stamp is None:
            return os.access(self._name, os.F_OK)  # Most files are absent, and this raises nothing.
        return files.stamp(self._name) != self._stamp

    def forget(self) -> None:
        self._known = None

    def _read(
        self, known: tuple[bytes | None, T | CredError] | None
    ) -> tuple[bytes | None, T | CredError]:
        data = files.read(self.path, private=self._private, code=self._code)
        digest = None if data is None else hashlib.sha256(data).digest()
        if known is not None and known[0] == digest:
            return known
        try:
            return digest, self._parse(data)
        except CredError as error:
            return digest, error.copy()
