"""Who asked for what: JSON Lines, 0600, rotated by size. It is handed no secret to write.

A proxy or a gate asks for the same credential without end, and must not push the history out of
the log. So when a process repeats a `get`, the repeats are counted and written as one record.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Notes, Peer
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.own_json import record_in
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.messages import AuditRecord

ROTATE_AT = 4 << 20
SERIES_SECONDS = 600
_COUNTED = ("get", "connect")
_MAX_SERIES = 1024
_OLD_LOGS = 3
_VERSION = 1


@dataclass(slots=True)
class _Series:
    """A record that is in the log, and how often the same has happened since."""

    record: AuditRecord
    ends_at: float
    repeats: int = 0


def _encode(record: AuditRecord) -> bytes:
    try:
        return msgspec.json.encode(record)
    except UnicodeError:
        # A path in a message need not be UTF-8. This slower encoder escapes its odd bytes.
        return json.dumps(record, separators=(",", ":")).encode()


class AuditLog:
    def __init__(self, path: Path, clock: Clock) -> None:
        self._path = path
        self._clock = clock
        self._descriptor: int | None = None
        self._size = 0
        self._series: dict[Hashable, _Series] = {}

    def write(self, peer: Peer, op: str, outcome: str, noted: Notes) -> str | None:
        """Returns a warning if it could not: a full disk must not lock people out."""
        same = (peer, op, outcome, *noted.items())
        if same in self._series:
            self._series[same].repeats += 1
            return None
        if op not in _COUNTED or len(self._series) >= _MAX_SERIES:
            # A `get` before a logout and one after a new login are not the same event.
            self.end_series()
        record: AuditRecord = {
            "pid": peer.pid,
            "program": peer.program,
            "op": op,
            "server": None,
            "source": None,
            **noted,
            "outcome": noted.get("outcome", outcome),
        }
        problem = self._append(record)
        if op in _COUNTED and problem is None:
            self._series[same] = _Series(record, self._clock.elapsed() + SERIES_SECONDS)
        return problem

    def end_series(self, until: float = math.inf) -> None:
        """Write the count of each series, or of those whose time is up by `until`."""
        for same, series in list(self._series.items()):
            if series.ends_at <= until:
                del self._series[same]
                if series.repeats:
                    self._append(series.record | {"repeats": series.repeats})

    def tidy(self) -> None:
        if self._descriptor is not None and not self._is_in_place(self._descriptor):
            # It was moved or deleted. The next record starts a new one, and is no repeat there.
            self.end_series()
            self._close()
        self.end_series(until=self._clock.elapsed())

    def _is_in_place(self, descriptor: int) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), self._path.stat())
        except OSError:
            return False

    def _append(self, fields: AuditRecord) -> str | None:
        line = _encode({"v": _VERSION, "time": timestamp(self._clock.wall()), **fields}) + b"\n"
        try:
            if self._descriptor is None or self._size >= ROTATE_AT:
                self._descriptor = self._open()
            while line:
                written = os.write(self._descriptor, line)
                self._size += written
                line = line[written:]
        except OSError as error:
            self._close()
            return files.failure("write", self._path, error).message
        return None

    def tail(self, count: int, server: str | None) -> list[AuditRecord]:
        """The last records, oldest first. Blocks."""
        records = (r for r in self._newest_first() if server in (None, r.get("server")))
        return list(itertools.islice(records, count))[::-1]

    def last_helper_failure(self) -> AuditRecord | None:
        """Unless a later answer of the helper, or a login, has mended it. Blocks."""
        mended: set[tuple[str, object]] = set()
        for record in self._newest_first("helper", "store", "sign_in_finish"):
            server = record.get("server")
            asked_for = ("server", server) if server else ("url", record.get("url"))
            if record.get("outcome") == "ok":
                origin = "/".join(str(record.get("url")).split("/")[:3])
                mended |= {asked_for, ("url", origin)}
                if record["op"] == "helper":
                    mended.add(("url", None))
            elif record["op"] == "helper" and asked_for not in mended:
                return record
        return None

    def _newest_first(self, *ops: str) -> Iterator[AuditRecord]:
        """With `ops`, only the records of those operations are parsed."""
        marks = [f'"op":"{op}"'.encode() for op in ops]
        for age in range(_OLD_LOGS + 1):
            for line in reversed((files.read(self._aged(age)) or b"").splitlines()):
                if marks and not any(mark in line for mark in marks):
                    continue
                record = record_in(line)
                if record is not None:
                    yield record

    def _aged(self, age: int) -> Path:
        return self._path.with_name(f"{self._path.name}.{age}") if age else self._path

    def _open(self) -> int:
        self._close()
        make_private_folder(str(self._path.parent))
        with contextlib.suppress(FileNotFoundError):
            if self._path.stat().st_size >= ROTATE_AT:
                for age in reversed(range(_OLD_LOGS)):
                    with contextlib.suppress(FileNotFoundError):
                        self._aged(age).replace(self._aged(age + 1))
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        self._descriptor = descriptor = os.open(self._path, flags, 0o600)
        self._size = os.fstat(descriptor).st_size
        if self._size:
            os.fchmod(descriptor, 0o600)
            if os.pread(descriptor, 1, self._size - 1) != b"\n":
                os.write(descriptor, b"\n")
        return descriptor

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
