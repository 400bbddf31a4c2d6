"""Each lease's own log: JSON Lines, 0600, one line for each request.

It is handed no parameter and no body. It is never rotated, so an agent cannot push out the record
of what it did. Instead, the logs of the oldest leases are removed as new ones begin.

A line is written before its request is sent. It ends in `"status":null`, and the server's status
later takes the place of those four letters.
"""

from __future__ import annotations

import contextlib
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
_AFTER_STATUS = b"null}\n"


def unknown_lease(problem: str) -> CredError:
    # The id is not repeated: a token pasted in the wrong place would land in logs.
    hint = "`omnigraph-cred leases` lists those that run, and `omnigraph-cred audit` earlier ones"
    return CredError("unknown_lease", problem, hint)


class LeaseLogFile:
    def __init__(self, folder: Path) -> None:
        """Starts the log of a new lease, and picks an id that no kept log has. Blocks."""
        self._is_mid_line = False
        self._size = 0
        while True:
            self.id = secrets.token_hex(4)
            self._path = folder / f"{self.id}.log"
            try:
                make_private_folder(str(folder))
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                self._descriptor = os.open(self._path, flags, 0o600)
                return
            except OSError as error:
                if not os.path.lexists(self._path):
                    raise files.failure("write", self._path, error) from None

    def write(self, **fields: str | None) -> int:
        """Returns the place of the line's status. If this raises, the request must not go on."""
        shortened = {name: value and value[:_LONGEST_VALUE] for name, value in fields.items()}
        record = {"v": _VERSION, **shortened, "status": None}
        line = json.dumps(record, separators=(",", ":")) + "\n"
        # A line that a full disk cut short must not swallow the next.
        rest = (b"\n" if self._is_mid_line else b"") + line.encode()
        try:
            while rest:
                written = os.write(self._descriptor, rest)
                self._size += written
                rest = rest[written:]
                self._is_mid_line = bool(rest)
        except OSError as error:
            raise files.failure("write", self._path, error) from None
        return self._size - len(_AFTER_STATUS)

    def fill_in_status(self, place: int, status: int) -> None:
        try:
            os.pwrite(self._descriptor, b"%-4d" % status, place)
        except OSError as error:
            raise files.failure("write", self._path, error) from None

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
