"""A lock for each key, so that a slow job on one credential holds up no other."""

from __future__ import annotations

import weakref
from collections.abc import Hashable

import trio


class Locks:
    def __init__(self) -> None:
        # A lock lives only while some task holds it or waits for it.
        self._locks: weakref.WeakValueDictionary[Hashable, trio.Lock] = (
            weakref.WeakValueDictionary()
        )

    def __getitem__(self, key: Hashable) -> trio.Lock:
        return self._locks.setdefault(key, trio.Lock())
