"""Whether this daemon is out of date, and whether a client can put a new one in its place."""

from __future__ import annotations

import contextlib
import os
import re
from collections import Counter
from collections.abc import Iterator

from omnigraph_credd import wire
from omnigraph_credd.conventions.confinement import has_network
from omnigraph_credd.wire import VERSION


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]{1,9}", version)[:3]]


def _stamp() -> tuple[int, int, int] | None:
    """Any installer replaces this file. Its ctime is left out, since a new hard link changes it."""
    try:
        found = os.stat(wire.__file__)
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


class Install:
    def __init__(self, *, is_detached: bool = False, is_activated: bool = False) -> None:
        """A detached daemon was started by a client, and an activated one by systemd's socket."""
        self._is_detached = is_detached
        self._is_activated = is_activated
        self._at_start = _stamp()
        self._lacks_network = is_detached and has_network() is False

    def has_changed(self) -> bool:
        return _stamp() != self._at_start

    def how_outdated(self, client: str, client_pid: int) -> str | None:
        """An older client is no reason to restart, or two installs would take turns for ever."""
        if _numbers(client) > _numbers(VERSION):
            return f"the running daemon ({VERSION}) is older than this client ({client[:40]})"
        if self.has_changed():
            return f"the running daemon ({VERSION}) is from before its install changed"
        if self._lacks_network and has_network(client_pid) and not has_network():
            return "the running daemon was started where there is no network"
        return None

    def why_not_replaceable(self, client_may_start: bool) -> str | None:
        if self._is_activated:
            return None if self.has_changed() else "systemd would only start the same one again"
        if not self._is_detached:
            return "it was started by hand or as a service"
        return None if client_may_start else "this command starts no daemon"


class InUse:
    """What connections hold open, in words."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    @contextlib.contextmanager
    def by(self, use: str) -> Iterator[None]:
        self._uses[use] += 1
        try:
            yield
        finally:
            self._uses[use] -= 1

    def first(self) -> str | None:
        return next(iter(+self._uses), None)
