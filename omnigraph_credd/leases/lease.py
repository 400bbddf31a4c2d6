"""A lease: one scope, lent for a time to the command that one connection runs. Two rules hold:

1. A lease that has ended never begins again. It lives only in memory, so a restart of the daemon
   cannot bring back one that was revoked. `resumable` says which may be followed by another.
2. No request is allowed before its line is in the lease's log.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import trio

from omnigraph_credd.config.merge import Config
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.scope import Intent, Scope
from omnigraph_credd.host.caller import Epoch, Notes, Peer
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.leases import log_parts
from omnigraph_credd.leases.log_file import LeaseLogFile, unknown_lease
from omnigraph_credd.leases.resumable import ResumableLeases
from omnigraph_credd.resolve.model import Target
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    BranchWriter,
    LeaseEnd,
    LeaseEndReply,
    LeaseJudge,
    LeaseJudgeReply,
    LeaseRefused,
    LeaseRow,
    LoggedLine,
    ScopeFields,
)

_REUSE_SECONDS = 60
_REASONS: dict[LeaseEnd, str] = {
    "exit": "its command ended",
    "killed": "the process that held it is gone",
    "expiry": "its time ran out",
    "revoke": "it was revoked",
    "lock": "the credentials were locked",
    "logout": "the user logged out",
    "stop": "the daemon was stopped",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class LeaseTerms:
    """All that is settled as a lease opens. No later change to a config file affects it."""

    scope: Scope
    seconds: float
    target: Target
    config: Config = field(repr=False)
    epoch: Epoch
    command: tuple[str, ...] = field(repr=False)
    """It is shown by `leases`, as by `ps`, and written nowhere."""


def scope_fields(scope: Scope) -> ScopeFields:
    return {
        "server": scope.server,
        "graph": scope.graph,
        "branch": scope.branch,
        "snapshot": scope.snapshot,
        "write": scope.write,
        "queries": list(scope.queries),
        "stored_only": scope.stored_only,
        "text": str(scope),
    }


def _ending(lease_id: str, cause: LeaseEnd) -> LeaseEndReply:
    return {"lease": lease_id, "ended_by": cause, "reason": _REASONS[cause]}


class GrantedLease:
    def __init__(
        self,
        terms: LeaseTerms,
        holder: Peer,
        log: LeaseLogFile,
        clock: Clock,
        on_end: Callable[[GrantedLease], None],
    ) -> None:
        self.id = log.id
        self.terms = terms
        self.holder = holder
        self.ended_by: LeaseEnd | None = None
        self.has_written = False
        self.log = log
        self._clock = clock
        self._on_end = on_end
        self._ends_at = clock.elapsed() + terms.seconds
        self._has_ended = trio.Event()
        self._refused = 0

    def judge(self, request: LeaseJudge) -> LeaseJudgeReply:
        """A refusal is always logged. Allowing is logged when the question is `final`."""
        self.end_if_due()
        scope = self.terms.scope
        if self.ended_by:
            self._record(request, "the lease had ended")
            return {"outcome": "ended", "reason": _REASONS[self.ended_by]}
        if request.graph not in (None, scope.graph):
            self._record(request, f"the graph '{request.graph}'")
            reason = f"graph not found: this lease forbids other graphs; it allows {scope}"
            return {"outcome": "no_graph", "reason": reason}
        intent = Intent(
            request.route, request.kind, request.query, request.snapshot, request.fetches
        )
        forbidden = scope.check(intent, [Need(**need) for need in request.needs])
        if forbidden:
            self._record(request, forbidden.what)
            return {"outcome": "deny", "reason": scope.explain(forbidden)}
        if not request.final:
            return {"outcome": "allow", "reason": None}
        line, end = self._record(request, None)
        self.has_written |= any(need["action"] == "change" for need in request.needs)
        seconds = min(self._ends_at - self._clock.elapsed(), _REUSE_SECONDS)
        logged: LoggedLine = {
            "text": line,
            "end": end,
            "reuse_seconds": seconds,
            "log": str(self.log.path),
        }
        return {"outcome": "allow", "reason": None, "line": logged}

    def note_refusal(self, request: LeaseRefused) -> None:
        """For a request that the relay turned away before it could ask about it."""
        unjudged = LeaseJudge(route=request.route, query=request.query)
        reason = "the lease had ended" if request.status == 401 else f"HTTP {request.status}"
        self._record(unjudged, reason)

    def note_host(self, host: str, refused_for: str | None) -> None:
        """For a sandbox's network. Its outcomes have other names, since it is no request."""
        self.log.write(
            time=timestamp(self._clock.wall()),
            route=f"HOST {host}",
            **dict.fromkeys(("query", "branch", "snapshot")),
            outcome="blocked" if refused_for else "opened",
            reason=refused_for,
        )

    def _record(self, request: LeaseJudge, refused_for: str | None) -> tuple[str, int]:
        branches = (need.get("target") or need.get("branch") for need in request.needs)
        written = self.log.write(
            time=timestamp(self._clock.wall()),
            route=request.route,
            query=request.query,
            # The catalog and the schema belong to no branch, whatever a policy judges them on.
            branch=None if request.kind == "catalog" else next(filter(None, branches), None),
            snapshot=request.snapshot,
            outcome="refused" if refused_for else "allowed",
            reason=refused_for,
        )
        if refused_for:
            self._refused += 1
        return written

    def end(self, cause: LeaseEnd) -> LeaseEndReply:
        """The first cause stands."""
        if self.ended_by is None:
            self.ended_by = cause
            self.log.unlock()
            self._has_ended.set()
            self._on_end(self)
        return self._ending()

    def end_if_due(self) -> None:
        if self._clock.elapsed() >= self._ends_at:
            self.end("expiry")

    async def wait(self) -> LeaseEndReply:
        await self._has_ended.wait()
        return self._ending()

    def _ending(self) -> LeaseEndReply:
        assert self.ended_by is not None
        return _ending(self.id, self.ended_by)

    def as_row(self) -> LeaseRow:
        return {
            "id": self.id,
            "scope": scope_fields(self.terms.scope),
            "command": list(self.terms.command),
            "pid": self.holder.pid,
            "seconds_left": max(0, math.ceil(self._ends_at - self._clock.elapsed())),
            "allowed": self.log.count_allowed(),
            "refused": self._refused,
        }

    def notes(self) -> Notes:
        """What the audit log says of its end."""
        server, allowed, refused = self.terms.scope.server, self.log.count_allowed(), self._refused
        return {"server": server, "lease": self.id, "allowed": allowed, "refused": refused}


class LeaseTable:
    """Every lease whose holder is still connected. Some of them may have ended."""

    def __init__(self, folder: Path, clock: Clock, on_end: Callable[[GrantedLease], None]) -> None:
        self.folder = folder
        self._clock = clock
        self._on_end = on_end
        self._held: dict[str, GrantedLease] = {}
        self.resumable = ResumableLeases(folder)

    async def open(self, terms: LeaseTerms, holder: Peer) -> GrantedLease:
        await trio.to_thread.run_sync(log_parts.remove_oldest_logs, self.folder, set(self._held))
        log = await trio.to_thread.run_sync(LeaseLogFile, self.folder)
        lease = self._held[log.id] = GrantedLease(terms, holder, log, self._clock, self._on_end)
        if terms.epoch.is_over:
            lease.end("lock")
        return lease

    def drop(self, lease: GrantedLease) -> None:
        """Its holder's connection has closed."""
        lease.end("killed")
        lease.log.close()
        del self._held[lease.id]

    def revoke(self, lease_id: str) -> LeaseEndReply:
        """Also one that has ended, if it could have been resumed."""
        if self.resumable.remove(lease_id):
            if lease_id in self._held:
                self._held[lease_id].end("revoke")
            return _ending(lease_id, "revoke")
        return self.find(lease_id).end("revoke")

    def find(self, lease_id: str) -> GrantedLease:
        if lease_id not in self._held:
            raise unknown_lease("no running lease has that id")
        return self._held[lease_id]

    def running(self) -> list[GrantedLease]:
        self.tidy()
        return [lease for lease in self._held.values() if lease.ended_by is None]

    def writers_on(self, graph: Endpoint) -> list[BranchWriter]:
        """The leases that can still change a branch of that graph."""
        return [
            {"lease": lease.id, "branch": lease.terms.scope.write}
            for lease in self.running()
            if lease.terms.scope.write and lease.terms.target.url == graph
        ]

    def tidy(self) -> None:
        for lease in self._held.values():
            lease.end_if_due()
            lease.log.count_allowed()  # So that no one count has much to read.

    async def rotate_logs(self) -> None:
        rotated = [lease.id for lease in self._held.values() if lease.log.rotate_if_full()]
        for lease_id in rotated:
            # If the disk is full, the next rotation tries again.
            with contextlib.suppress(CredError):
                await trio.to_thread.run_sync(
                    log_parts.count_and_remove_old_parts, self.folder, lease_id
                )

    def end_all(self, cause: LeaseEnd) -> None:
        for lease in self.running():
            lease.end(cause)

    @contextlib.contextmanager
    def logging_out(self, server: str) -> Iterator[None]:
        """A logout may be slow, or fail. Its server's leases end at once, and again afterwards."""
        self._end_on(server)
        try:
            yield
        finally:
            self._end_on(server)

    def refuse_while_lent(self, server: str) -> None:
        """A lease knows its server by name, so it could not follow a rename."""
        for lease in self.running():
            if lease.terms.scope.server == server:
                hint = f"wait for it, or run: omnigraph-cred leases revoke {lease.id}"
                raise CredError("usage", f"an agent has a lease on '{server}'", hint)

    def _end_on(self, server: str) -> None:
        for lease in self.running():
            if lease.terms.scope.server == server:
                lease.end("logout")
