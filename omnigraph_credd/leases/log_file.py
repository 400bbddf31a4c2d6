"""Writes a lease's own log: JSON Lines, 0600, one line for each request.

It is handed no parameter and no body. A long log goes on in further parts: see `log_parts`.

The lease's holder writes to it too. For a request like one that was allowed before, it repeats that
line, provided that the daemon still holds its lock on that part. And each line ends in
`"status":null`, whose last four letters the holder replaces with the server's status.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import secrets
from pathlib import Path

from omnigraph_credd.host import files
from omnigraph_credd.leases import log_parts
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.errors import CredError

PART_SIZE = 8 << 20
_PAGE = 256 * 1024
_LONGEST_VALUE = 256
# No value can hold this, since JSON escapes its quotes.
_ALLOWED = b'"outcome":"allowed"'


def unknown_lease(problem: str) -> CredError:
    # The id is not repeated: a token pasted in the wrong place would land in logs.
    hint = "`omnigraph-cred leases` lists those that run, and `omnigraph-cred audit` earlier ones"
    return CredError("unknown_lease", problem, hint)


class _OpenPart:
    def __init__(self, folder: Path, lease_id: str, number: int) -> None:
        """Raises `OSError`, as it does if the file exists."""
        self.number = number
        self.path = log_parts.path_of(folder, lease_id, number)
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL
        self.descriptor = os.open(self.path, flags, 0o600)
        self._counted_bytes = 0

    @property
    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def set_lock(self, is_locked: bool) -> None:
        """Without the lock, the holder asks about every request."""
        with contextlib.suppress(OSError):
            fcntl.flock(
                self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_locked else fcntl.LOCK_UN
            )

    def count_newly_allowed(self) -> int:
        allowed = 0
        with contextlib.suppress(OSError):
            while b"\n" in (page := os.pread(self.descriptor, _PAGE, self._counted_bytes)):
                end = page.rindex(b"\n") + 1
                allowed += page.count(_ALLOWED, 0, end)
                self._counted_bytes += end
        return allowed


class LeaseLogFile:
    def __init__(self, folder: Path) -> None:
        """Starts the log of a new lease, and picks an id that no kept log has. Blocks."""
        self._folder = folder
        self._allowed = 0
        self._is_locked = True
        while True:
            self.id = secrets.token_hex(4)
            try:
                make_private_folder(str(folder))
                self._part = _OpenPart(folder, self.id, log_parts.FIRST)
                break
            except OSError as error:
                path = log_parts.path_of(folder, self.id, log_parts.FIRST)
                if not os.path.lexists(path):
                    raise files.failure("write", path, error) from None
        self._part.set_lock(True)
        self._open_parts = [self._part]
        """The one before stays open too, since the holder may be just about to add a line to it."""

    @property
    def path(self) -> Path:
        """Of the part that is being written."""
        return self._part.path

    def write(self, **fields: str | None) -> tuple[str, int]:
        """Returns the line, and where it ends. If this raises, the request must not go on."""
        shortened = {name: value and value[:_LONGEST_VALUE] for name, value in fields.items()}
        record = {"v": log_parts.VERSION, **shortened, "status": None}
        line = json.dumps(record, separators=(",", ":")) + "\n"
        descriptor = self._part.descriptor
        try:
            # A line that a full disk cut short must not swallow the next.
            rest = (b"\n" if self._is_mid_line() else b"") + line.encode()
            while rest:
                rest = rest[os.write(descriptor, rest) :]
            return line, os.lseek(descriptor, 0, os.SEEK_CUR)
        except OSError as error:
            raise files.failure("write", self.path, error) from None

    def _is_mid_line(self) -> bool:
        size = self._part.size
        return size > 0 and os.pread(self._part.descriptor, 1, size - 1) != b"\n"

    def rotate_if_full(self) -> bool:
        """Whether it has begun another part. If it cannot, the full one goes on."""
        full = self._part
        try:
            if full.size < PART_SIZE:
                return False
            number = max(full.number + 1, log_parts.FIRST_LATER)
            self._part = _OpenPart(self._folder, self.id, number)
        except OSError:
            return False
        self._part.set_lock(self._is_locked)
        full.set_lock(False)
        self.count_allowed()
        for older in self._open_parts[:-1]:
            os.close(older.descriptor)
        self._open_parts = [full, self._part]
        return True

    def count_allowed(self) -> int:
        """It reads only the lines that are new since the last call."""
        self._allowed += sum(part.count_newly_allowed() for part in self._open_parts)
        return self._allowed

    def unlock(self) -> None:
        self._is_locked = False
        self._part.set_lock(False)

    def close(self) -> None:
        for part in self._open_parts:
            os.close(part.descriptor)
