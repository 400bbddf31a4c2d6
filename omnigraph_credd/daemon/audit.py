"""Who asked for what: JSON Lines, 0600, rotated by size. It is handed no secret to write."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec

from omnigraph_credd.host import files
from omnigraph_credd.host.clock import Clock, timestamp
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.frames import Message

ROTATE_AT = 4 << 20
_OLD_LOGS = 3
_VERSION = 1


class Peer(NamedTuple):
    pid: int
    program: str | None

    @classmethod
    def of(cls, pid: int) -> Peer:
        # The name only: the rest of a command line may hold a secret.
        try:
            with open(f"/proc/{pid}/comm", "rb", buffering=0) as comm:
                return cls(pid, comm.read().decode(errors="replace").removesuffix("\n"))
        except OSError:
            return cls(pid, None)


class AuditLog:
    def __init__(self, path: Path, clock: Clock) -> None:
        self._path = path
        self._clock = clock
        self._descriptor: int | None = None
        self._size = 0
        self._second = (0, "")

    def write(
        self, peer: Peer, op: str, outcome: str, noted: Mapping[str, str | None]
    ) -> str | None:
        """Returns a warning if it could not: a full disk must not lock people out."""
        if (now := int(self._clock.wall())) != self._second[0]:
            self._second = now, timestamp(now)
        record = {
            "v": _VERSION,
            "time": self._second[1],
            "pid": peer.pid,
            "program": peer.program,
            "op": op,
            "server": None,
            "source": None,
            **noted,
            "outcome": outcome,
        }
        line = msgspec.json.encode(record) + b"\n"
        try:
            if self._descriptor is None or self._size >= ROTATE_AT:
                self._descriptor = self._open()
            while line:
                written = os.write(self._descriptor, line)
                self._size, line = self._size + written, line[written:]
        except OSError as error:
            self._close()
            return files.failure("write", self._path, error).message
        return None

    def follow(self) -> None:
        """Let go of a log that was moved or deleted, so that the next record starts a new one."""
        try:
            if self._descriptor is None or os.path.samestat(
                os.fstat(self._descriptor), self._path.stat()
            ):
                return
        except OSError:
            pass
        self._close()

    def tail(self, count: int, server: str | None) -> list[Message]:
        """The last records, oldest first. Blocks."""
        records = (r for r in self._newest_first() if server in (None, r.get("server")))
        return list(itertools.islice(records, count))[::-1]

    def last_helper_failure(self) -> Message | None:
        """Unless a later answer of the helper, or a login, has mended it. Blocks."""
        mended: set[tuple[str, object]] = set()
        for record in self._newest_first("helper", "store", "sign_in_finish"):
            server = record.get("server")
            place = ("server", server) if server else ("url", record.get("url"))
            if record.get("outcome") == "ok":
                origin = "/".join(str(record.get("url")).split("/")[:3])
                mended |= {place, ("url", origin)}
                if record["op"] == "helper":
                    mended.add(("url", None))
            elif record["op"] == "helper" and place not in mended:
                return record
        return None

    def _newest_first(self, *ops: str) -> Iterator[Message]:
        """With `ops`, only the records of those operations are parsed."""
        marks = [f'"op":"{op}"'.encode() for op in ops]
        for age in range(_OLD_LOGS + 1):
            for line in reversed((files.read(self._aged(age)) or b"").splitlines()):
                if marks and not any(mark in line for mark in marks):
                    continue
                try:
                    record = json.loads(line)
                except ValueError:
                    continue  # A line that a full disk cut short.
                if isinstance(record, dict):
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
