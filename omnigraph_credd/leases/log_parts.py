"""The files of a lease's log. Each keeps its name for good, so no reader or writer loses its place.

ID.log      the first part, which is always kept
ID.log.1    the counts of the requests in the parts that have been removed
ID.log.2 …  the later parts, of which the newest are kept

An agent cannot push out the record of what it did, since a part is counted before it is removed.
"""

from __future__ import annotations

import contextlib
import json
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator
from pathlib import Path

import msgspec

from omnigraph_credd.host import files

KEPT_LOGS = 100
KEPT_LATER_PARTS = 7
FIRST, COUNTS, FIRST_LATER = 0, 1, 2
VERSION = 1
_NAME = re.compile(r"([0-9a-f]{8})\.log(?:\.([1-9][0-9]{0,5}))?")
# Of each outcome, so that a flood of refusals leaves the allowed requests their names.
_MOST_KINDS = 200
_OTHER = "(other)"


def path_of(folder: Path, lease_id: str, part: int) -> Path:
    return folder / (f"{lease_id}.log.{part}" if part else f"{lease_id}.log")


def _all_parts(folder: Path) -> dict[str, list[int]]:
    """By lease, and in order. Blocks."""
    found: dict[str, list[int]] = {}
    for name in filter(None, (_NAME.fullmatch(path.name) for path in folder.glob("*.log*"))):
        found.setdefault(name[1], []).append(int(name[2] or FIRST))
    return {lease_id: sorted(parts) for lease_id, parts in found.items()}


def parts_of(folder: Path, lease_id: str) -> list[int]:
    """Empty if no kept log has that id. Blocks."""
    return _all_parts(folder).get(lease_id, [])


def remove_oldest_logs(folder: Path, in_use: Collection[str]) -> None:
    """Leaves room for one more. Blocks."""
    with contextlib.suppress(OSError):
        logs = _all_parts(folder)

        def last_written(lease_id: str) -> int:
            return path_of(folder, lease_id, logs[lease_id][-1]).stat().st_mtime_ns

        for lease_id in sorted(logs, key=last_written, reverse=True)[KEPT_LOGS - 1 :]:
            for part in () if lease_id in in_use else reversed(logs[lease_id]):
                path_of(folder, lease_id, part).unlink()


class _Counted(msgspec.Struct, kw_only=True):
    """A line of a log, or of its counts."""

    v: int = VERSION
    time: str | None = None
    route: str = ""
    query: str | None = None
    branch: str | None = None
    snapshot: str | None = None
    outcome: str = ""
    reason: str | None = None
    status: int | None = None
    count: int = 1
    last_time: str | None = None

    @property
    def kind(self) -> Hashable:
        where = self.route, self.query, self.branch, self.snapshot
        return *where, self.outcome, self.reason, self.status

    def without_names(self) -> _Counted:
        """Less all that an agent can choose freely. An allowed route is one of a few."""
        route = self.route if self.outcome == "allowed" else _OTHER
        return msgspec.structs.replace(
            self, route=route, query=_OTHER, branch=None, snapshot=None, reason=None
        )


def count_and_remove_old_parts(folder: Path, lease_id: str) -> None:
    """Blocks. If the counts cannot be written, the part stays."""
    later = [part for part in parts_of(folder, lease_id) if part >= FIRST_LATER]
    counts_path = path_of(folder, lease_id, COUNTS)
    for part in later[:-KEPT_LATER_PARTS]:
        path = path_of(folder, lease_id, part)
        counts = _counts_in(counts_path, path)
        lines = (json.dumps(msgspec.structs.asdict(each), separators=(",", ":")) for each in counts)
        files.write(counts_path, "".join(f"{line}\n" for line in lines).encode())
        files.remove(path)


def _counts_in(*paths: Path) -> Collection[_Counted]:
    counts: dict[Hashable, _Counted] = {}
    kinds_by_outcome: Counter[str] = Counter()
    for record in _records_in(paths):
        is_new = record.kind not in counts
        kinds_by_outcome[record.outcome] += is_new
        has_room = not is_new or kinds_by_outcome[record.outcome] <= _MOST_KINDS
        counted = record if has_room else record.without_names()
        first = counts.setdefault(counted.kind, counted)
        if first is not counted:
            first.count += counted.count
        first.last_time = counted.last_time or counted.time
    return counts.values()


def _records_in(paths: Iterable[Path]) -> Iterator[_Counted]:
    for path in filter(Path.exists, paths):
        try:
            with path.open("rb") as file:
                yield from filter(None, map(_record_in, file))
        except OSError as error:
            raise files.failure("read", path, error) from None


def _record_in(line: bytes) -> _Counted | None:
    try:
        return msgspec.json.decode(line, type=_Counted)
    except ValueError:
        return None  # A full disk has cut it short, and its request was not let through.
