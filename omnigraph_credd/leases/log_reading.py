"""A lease's log, a page at a time. An offset names one of the log's parts, and a byte in it."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.host import files
from omnigraph_credd.host.own_json import record_in
from omnigraph_credd.leases import log_parts
from omnigraph_credd.leases.log_file import unknown_lease
from omnigraph_credd.wire.messages import AuditRecord, LeaseLog, LeaseLogReply

_PAGE = 256 * 1024
_OFFSETS_IN_A_PART = 1 << 40
# A request's status is filled in with its answer. Who follows the log waits about this long for it.
_STATUS_SECONDS = 2


class LogReader:
    def __init__(self, folder: Path, lease_id: str, warn: Callable[[str], None]) -> None:
        """Blocks, as each method does."""
        self._folder = folder
        self._id = lease_id
        self._warn = warn
        self._parts = log_parts.parts_of(folder, lease_id)
        if not self._parts:
            raise unknown_lease(f"no lease has that id, among the last {log_parts.KEPT_LOGS}")

    def page(self, request: LeaseLog, *, is_running: bool, now: float) -> LeaseLogReply:
        """As many records as fit a reply."""
        try:
            if request.last is None:
                part, start = self._place_of(request.offset)
            else:
                part, start = self._start_of_last(request.last)
            with self._path(part).open("rb") as file:
                file.seek(start)
                lines = (file.read(_PAGE) + file.readline(_PAGE)).splitlines(keepends=True)
        except OSError as error:
            raise files.failure("read", self._path(log_parts.FIRST), error) from None
        is_full = sum(map(len, lines)) >= _PAGE
        later = [each for each in self._parts if each > part]
        if is_running and not later and lines and not lines[-1].endswith(b"\n"):
            lines.pop()  # It is being written.
        records = [record_in(line) if line.strip() else {} for line in lines]
        ready = len(records)
        if is_running and request.follow:
            ready = _before_unanswered(records, timestamp(now - _STATUS_SECONDS))
        end = part * _OFFSETS_IN_A_PART + start + sum(map(len, lines[:ready]))
        has_more = ready == len(records) and (is_full or bool(later))
        if has_more and not is_full:
            end = later[0] * _OFFSETS_IN_A_PART
        if None in records:
            damaged = "has lines that are not records in UTF-8 JSON, and those are left out"
            self._warn(f"{self._path(part)} {damaged}")
        return {
            "records": list(filter(None, records[:ready])),
            "next_offset": end if has_more else None,
            "end_offset": end,
            "is_running": is_running,
        }

    def _path(self, part: int) -> Path:
        return log_parts.path_of(self._folder, self._id, part)

    def _place_of(self, offset: int) -> tuple[int, int]:
        part, start = divmod(offset, _OFFSETS_IN_A_PART)
        if part in self._parts:
            return part, start
        self._warn("a part of the log was removed while it was read, and is now only counted")
        later = [each for each in self._parts if each > part]
        return (later[0], 0) if later else self._start_of_last(0)

    def _start_of_last(self, count: int) -> tuple[int, int]:
        """The part and the byte at which that many lines are left."""
        for part in reversed(self._parts):
            with self._path(part).open("rb") as file:
                end = file.seek(0, os.SEEK_END)
                # The line break that comes before the wanted lines is one more than theirs.
                breaks_to_pass = count + 1
                while end:
                    start = file.seek(max(end - _PAGE, 0))
                    before, *pieces = file.read(end - start).rsplit(b"\n", breaks_to_pass)
                    if len(pieces) == breaks_to_pass:
                        return part, start + len(before) + 1
                    breaks_to_pass, end = breaks_to_pass - len(pieces), start
            count = breaks_to_pass - 1
        return self._parts[0], 0


def _before_unanswered(records: list[AuditRecord | None], since: str) -> int:
    """How many come before the first recent request whose answer has yet to come."""
    for number, record in enumerate(records):
        is_waiting = record and record.get("outcome") == "allowed" and not record.get("status")
        if record and is_waiting and str(record.get("time")) >= since:
            return number
    return len(records)
