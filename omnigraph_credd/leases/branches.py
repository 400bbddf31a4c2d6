"""What we know of branches, and a server does not: who made each, and what was reviewed.

`state/branches.json` keeps it, by the graph's URL and the branch's name. It holds no secret.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import msgspec
import trio

from omnigraph_credd.host import own_json
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.messages import BranchFields, ReviewFields

_VERSION = 1
# Others delete branches without telling us, so the records that have waited longest give way.
KEPT_RECORDS = 1000


class BranchRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    url: str
    name: str
    lease: str | None = None
    base: str | None = None
    start: str | None = None
    scratch_of: int | None = None
    reviews: tuple[ReviewFields, ...] = ()

    def as_fields(self) -> BranchFields:
        return {
            "name": self.name,
            "lease": self.lease,
            "base": self.base,
            "start": self.start,
            "scratch_of": self.scratch_of,
            "reviews": list(self.reviews),
        }


class _SavedBranches(own_json.Versioned):
    branches: list[BranchRecord] = msgspec.field(default_factory=list)
    """The one that changed last comes last."""


class BranchRecords:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = Watched(path, self._parse)
        self._writing = trio.Lock()

    async def of_graph(self, url: str) -> list[BranchRecord]:
        return [record for record in (await self._file.load()).branches if record.url == url]

    async def note_made(self, record: BranchRecord) -> None:
        """Whatever was known of an earlier branch of that name is dropped."""
        async with self._without(record.url, record.name) as (records, _):
            records.append(record)

    async def note_writer(self, url: str, name: str, lease: str) -> None:
        async with self._without(url, name) as (records, record):
            records.append(msgspec.structs.replace(record, lease=lease))

    async def note_review(self, url: str, name: str, review: ReviewFields) -> None:
        async with self._without(url, name) as (records, record):
            others = [each for each in record.reviews if each["target"] != review["target"]]
            records.append(msgspec.structs.replace(record, reviews=(*others, review)))

    async def forget(self, url: str, name: str) -> None:
        async with self._without(url, name):
            pass

    @contextlib.asynccontextmanager
    async def _without(
        self, url: str, name: str
    ) -> AsyncIterator[tuple[list[BranchRecord], BranchRecord]]:
        """The other records, which are saved afterwards, and that of this branch."""
        async with self._writing:
            before = (await self._file.load()).branches
            by_branch = {(record.url, record.name): record for record in before}
            own = by_branch.pop((url, name), BranchRecord(url, name))
            records = list(by_branch.values())
            yield records, own
            if records != before:
                saved = _SavedBranches(_VERSION, records[-KEPT_RECORDS:])
                await trio.to_thread.run_sync(own_json.write, self._path, saved)

    def _parse(self, data: bytes | None) -> _SavedBranches:
        hint = "delete it, and review each branch again before you merge it"
        return own_json.parse(self._path, data, _SavedBranches(_VERSION), "bad_config", hint)
