"""Each lease's own log: JSON Lines, 0600, one line for each request.

It is handed no parameter and no body. It is never rotated, so an agent cannot push out the record
of what it did. Instead, the logs of the oldest leases are removed as new ones begin.

The lease's holder writes to it too. For a request like one that was allowed before, it repeats that
line, provided that the daemon still holds its lock on the file. And each line ends in
`"status":null`, whose last four letters the holder replaces with the server's status.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import re
import secrets
from collections.abc import Callable, Collection
from pathlib import Path

from omnigraph_credd.host import files
from omnigraph_credd.host.own_json import record_in
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import LeaseLogReply

KEPT_LOGS = 100
_VERSION = 1
_ID = re.compile("[0-9a-f]{8}")
_PAGE = 256 * 1024
_LONGEST_VALUE = 256
# No value can hold this, since JSON escapes its quotes.
_ALLOWED = b'"outcome":"allowed"'


def unknown_lease(problem: str) -> CredError:
    # The id is not repeated: a token pasted in the wrong place would land in logs.
    hint = "`omnigraph-cred leases` lists those that run, and `omnigraph-cred audit` earlier ones"
    return CredError("unknown_lease", problem, hint)


class LeaseLogFile:
    def __init__(self, folder: Path) -> None:
        """Starts the log of a new lease, and picks an id that no kept log has. Blocks."""
        self._allowed = 0
        self._counted_bytes = 0
        while True:
            self.id = secrets.token_hex(4)
            self.path = folder / f"{self.id}.log"
            try:
                make_private_folder(str(folder))
                flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL
                self._descriptor = os.open(self.path, flags, 0o600)
                break
            except OSError as error:
                if not os.path.lexists(self.path):
                    raise files.failure("write", self.path, error) from None
        # Without the lock, the holder asks about every request.
        with contextlib.suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def write(self, **fields: str | None) -> tuple[str, int]:
        """Returns the line, and where it ends. If this raises, the request must not go on."""
        shortened = {name: value and value[:_LONGEST_VALUE] for name, value in fields.items()}
        record = {"v": _VERSION, **shortened, "status": None}
        line = json.dumps(record, separators=(",", ":")) + "\n"
        try:
            # A line that a full disk cut short must not swallow the next.
            rest = (b"\n" if self._is_mid_line() else b"") + line.encode()
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            return line, os.lseek(self._descriptor, 0, os.SEEK_CUR)
        except OSError as error:
            raise files.failure("write", self.path, error) from None

    def _is_mid_line(self) -> bool:
        size = os.fstat(self._descriptor).st_size
        return size > 0 and os.pread(self._descriptor, 1, size - 1) != b"\n"

    def count_allowed(self) -> int:
        """It reads only the lines that are new since the last call."""
        with contextlib.suppress(OSError):
            while b"\n" in (page := os.pread(self._descriptor, _PAGE, self._counted_bytes)):
                end = page.rindex(b"\n") + 1
                self._allowed += page.count(_ALLOWED, 0, end)
                self._counted_bytes += end
        return self._allowed

    def unlock(self) -> None:
        with contextlib.suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def close(self) -> None:
        os.close(self._descriptor)


def remove_oldest(folder: Path, in_use: Collection[str]) -> None:
    """Leaves room for one more. Blocks."""
    with contextlib.suppress(OSError):
        logs = [path for path in folder.glob("*.log") if _ID.fullmatch(path.stem)]
        newest_first = sorted(logs, key=lambda path: path.stat().st_mtime_ns, reverse=True)
        for path in newest_first[KEPT_LOGS - 1 :]:
            if path.stem not in in_use:
                path.unlink()


def read_page(
    folder: Path, lease_id: str, offset: int, warn: Callable[[str], None]
) -> LeaseLogReply:
    """The records from byte `offset` on, as many as fit a reply. Blocks."""
    path = folder / f"{lease_id}.log"
    if not (_ID.fullmatch(lease_id) and path.is_file()):
        raise unknown_lease(f"no lease has that id, among the last {KEPT_LOGS}")
    try:
        with path.open("rb") as file:
            file.seek(offset)
            page = file.read(_PAGE) + file.readline(_PAGE)
            next_offset = file.tell() if len(page) >= _PAGE else None
    except OSError as error:
        raise files.failure("read", path, error) from None
    parsed = [record_in(line) for line in page.splitlines() if line.strip()]
    if None in parsed:
        warn(f"{path} has lines that are not records in UTF-8 JSON, and those are left out")
    records = filter(None, parsed)
    return {"records": list(records), "next_offset": next_offset}
