"""Reads gates' logs back as one stream of requests. Its memory does not grow with their length."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import heapq
import io
import sys
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import msgspec

from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire.errors import CredError

_LONGEST_LINE = 4 << 20
# Several gates' worth of open connections. A request that is pushed out is told as one with no end.
_MOST_UNDER_WAY = 20_000
_GZIP = b"\x1f\x8b"


class LogFields(msgspec.Struct, gc=False):
    time: str
    event: str
    request_id: str | None = None
    actor: str | None = None
    action: str | None = None
    graph: str | None = None
    branch: str | None = None
    target_branch: str | None = None
    outcome: str | None = None
    status: int | None = None
    query: str | None = None
    commit: str | None = None
    client: str | None = None
    method: str | None = None
    path: str | None = None

    @property
    def branch_acted_on(self) -> str | None:
        """A merge acts on its target, and so does the making of a branch."""
        return self.target_branch or self.branch


class LogLine(NamedTuple):
    fields: LogFields
    raw: bytes
    file: str


class LoggedRequest(NamedTuple):
    last: LogLine
    """The line that ends it or, if there is none, its last decision."""
    earlier: list[LogLine]

    @property
    def outcome(self) -> str | None:
        fields = self.last.fields
        if fields.event != "decision":
            return fields.outcome
        return "unknown" if fields.outcome == "allow" else "refused"

    @property
    def may_mean_any_branch(self) -> bool:
        """For one whose branch the gate did not learn: whether it wrote, or may have tried to."""
        is_read = self.last.fields.method in ("GET", "HEAD", "OPTIONS")
        return not is_read and self.outcome in ("written", "refused", "unknown")


@dataclass(frozen=True, slots=True, kw_only=True)
class LogFilter:
    """A value that is empty lets everything through."""

    actors: tuple[str, ...]
    graphs: tuple[str, ...]
    branches: tuple[str, ...]
    outcomes: tuple[str, ...]
    since: str | None
    until: str | None

    def keeps(self, request: LoggedRequest) -> bool:
        fields = request.last.fields
        if (self.since and fields.time < self.since) or (self.until and fields.time >= self.until):
            return False
        if self.outcomes and request.outcome not in self.outcomes:
            return False
        if self.actors and not self._has_actor(fields.actor or ""):
            return False
        # A merge that deletes its source acts on two branches, and has a decision for each.
        lines = [line.fields for line in (request.last, *request.earlier)]
        if self.graphs:
            lines = [line for line in lines if line.graph in self.graphs]
        if not (lines and self.branches):
            return bool(lines)
        branches = {line.branch_acted_on for line in lines} - {None}
        return not branches.isdisjoint(self.branches) if branches else request.may_mean_any_branch

    def _has_actor(self, actor: str) -> bool:
        """A log does not say what the prefixes were, so all up to the first colon counts as one."""
        actor = actor.casefold()
        return any(name.casefold() in (actor, actor.partition(":")[2]) for name in self.actors)


def merged(files: Iterable[str], warn: Callable[[str], None]) -> Iterator[LogLine]:
    """By time. Lines of one second keep the order of their files."""
    each_file = (_lines_of(file, warn) for file in dict.fromkeys(files))
    return heapq.merge(*each_file, key=lambda line: line.fields.time)


def requests_in(lines: Iterable[LogLine]) -> Iterator[LoggedRequest]:
    """As they ended. Those that never did, as when a gate was killed, come last."""
    under_way: OrderedDict[str, list[LogLine]] = OrderedDict()
    for line in lines:
        event, request_id = line.fields.event, line.fields.request_id
        if event == "request":
            yield LoggedRequest(line, under_way.pop(request_id or "", []))
        elif event == "decision" and request_id is None:
            yield LoggedRequest(line, [])  # Up to release 0.2.0, that is all that a gate logs.
        elif event == "decision" and request_id:
            under_way.setdefault(request_id, []).append(line)
            if len(under_way) > _MOST_UNDER_WAY:
                *earlier, last = under_way.popitem(last=False)[1]
                yield LoggedRequest(last, earlier)
    for *earlier, last in under_way.values():
        yield LoggedRequest(last, earlier)


def _lines_of(file: str, warn: Callable[[str], None]) -> Iterator[LogLine]:
    decode = msgspec.json.Decoder(LogFields).decode
    has_any, skipped = False, 0
    try:
        with _opened(file) as stream:
            while raw := stream.readline(_LONGEST_LINE):
                # The journal and syslog put a date and a name in front.
                raw = raw[max(raw.find(b"{"), 0) :].strip()
                try:
                    fields = decode(raw)
                except (ValueError, RecursionError):
                    skipped += bool(raw.removeprefix(codecs.BOM_UTF8))
                    continue
                has_any = True
                yield LogLine(fields, raw, file)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is compressed, and damaged or cut short"
        raise CredError("unavailable", f"cannot read {file}: {cause}", "check the file") from None
    if skipped and not has_any:
        hint = "give what a gate writes to standard error, in UTF-8, plain or compressed with gzip"
        raise CredError("bad_request", f"{file} has no line of a gate's log", hint)
    if skipped:
        warn(f"{file}: skipped {counted(skipped, 'line')} that no gate wrote, or wrote whole")


@contextlib.contextmanager
def _opened(file: str) -> Iterator[BinaryIO | gzip.GzipFile]:
    is_standard_input = file == "-" and sys.stdin is not None
    with open(0 if is_standard_input else file, "rb", closefd=not is_standard_input) as stream:
        is_compressed = isinstance(stream, io.BufferedReader) and stream.peek(2).startswith(_GZIP)
        yield gzip.GzipFile(fileobj=stream) if is_compressed else stream
