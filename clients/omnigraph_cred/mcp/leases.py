"""The lease behind the tools: the one that this process runs under, or else one of its own."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import msgspec
import trio

from omnigraph_cred import _report
from omnigraph_cred._connection import Connection
from omnigraph_cred.lease.held import HeldLease, LeaseRequest
from omnigraph_cred.mcp.graph import LentGraph
from omnigraph_cred.mcp.results import ToolError
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.releases import MCP_TOKEN
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.wire import LONGEST_LEASE_SECONDS, op
from omnigraph_credd.wire.errors import CredError, as_told

_COMMAND = ("omnigraph-cred", "mcp")


class SurroundingLease:
    def __init__(self, request: LeaseRequest, variables: Mapping[str, str]) -> None:
        url, token = variables.get("OMNIGRAPH_SERVER"), variables.get(MCP_TOKEN)
        if not (url and token):
            message = f"OMNIGRAPH_LEASE is set, but OMNIGRAPH_SERVER or {MCP_TOKEN} is not"
            raise CredError("usage", message, "pass on all three of them, or none")
        self._request = request
        self._graph = LentGraph(str(read_url(url, "OMNIGRAPH_SERVER")), token)
        self._scope: op.ScopeFields | None = None

    @property
    def scope(self) -> op.ScopeFields:
        return self._scope or _scope_asked_for(self._request)

    async def graph(self, *, to_write: bool = False) -> LentGraph:
        if self._scope is None:
            status, body = await self._graph.description()
            if status != 200:
                raise ToolError("The lease that this server runs under has ended. Tell the person.")
            try:
                scope: op.ScopeFields = msgspec.json.decode(body)["scope"]
            except (ValueError, LookupError, TypeError):
                hint = "unset OMNIGRAPH_LEASE, or set the variables as the lease gave them"
                raise CredError("usage", "OMNIGRAPH_SERVER is no lease's URL", hint) from None
            _check_flags(self._request, scope)
            self._scope = scope
        return self._graph

    def end(self) -> None:
        """It is not ours to end."""


def _check_flags(request: LeaseRequest, scope: op.ScopeFields) -> None:
    """A flag that asks for less than the lease allows would not be enforced."""
    target, graph, server = request.target, scope["graph"], scope["server"]
    agrees = {
        "--server": target.get("server") in (None, server),
        "--graph": target.get("graph") in (None, graph, f"{server}/{graph}"),
        "--branch": target.get("branch") in (None, scope["branch"]),
        "--snapshot": target.get("snapshot") in (None, scope["snapshot"]),
        "--write": request.write in (None, scope["write"]),
        "--query": set(request.queries) in (set(), set(scope["queries"])),
        "--stored-only": not request.stored_only or scope.get("stored_only") or scope["queries"],
        "--for": request.duration is None,
        "--profile": target.get("profile") is None,
    }
    for flag, does_agree in agrees.items():
        if not does_agree:
            message = f"{flag} cannot change the lease that this runs under: {scope['text']}"
            raise CredError("usage", message, "leave the flag out here, and give it to that lease")


def _scope_asked_for(request: LeaseRequest) -> op.ScopeFields:
    """As far as the flags tell it, while there is no lease."""
    target = request.target
    return {
        "server": target.get("server"),
        "graph": target.get("graph"),
        "branch": target.get("branch"),
        "snapshot": target.get("snapshot"),
        "write": request.write,
        "queries": list(request.queries),
        "stored_only": request.stored_only,
        "text": "",
    }


class OwnLease:
    """It is opened when it is needed, and again after it has ended. Two rules hold:

    1. One that was revoked, or whose time ran out, stays ended.
    2. A later one has the graph, the scope and the deadline of the first.
    """

    def __init__(self, request: LeaseRequest, nursery: trio.Nursery) -> None:
        self._request = request
        self._nursery = nursery
        self._first: op.LeaseOpenReply | None = None
        self._last_id: str | None = None
        self._final_reason: str | None = None
        self._was_logged_out = False
        self._ends_at = math.inf
        self._current: tuple[HeldLease, LentGraph] | None = None
        self._holding = trio.CancelScope()
        self._opening = trio.CancelScope()
        self._attempt: trio.Event | None = None
        self._failure: CredError | None = None

    @property
    def scope(self) -> op.ScopeFields:
        return self._first["scope"] if self._first else _scope_asked_for(self._request)

    async def graph(self, *, to_write: bool = False) -> LentGraph:
        """The lease's branch is made only `to_write`. Until then, reads go to its base."""
        if self._current is None or self._current[0].connection.is_over.is_set():
            await self._open_again()
        assert self._current is not None
        lease, graph = self._current
        if lease.branch and to_write:
            await lease.branch.make(_report.remark, _report.warn)
        elif lease.branch:
            try:
                await lease.branch.use_if_there(_report.warn)
            except Refusal as refusal:
                message = f"cannot look for the branch '{lease.branch.name}': {refusal}"
                raise CredError(
                    "unavailable", message, "check the server and the network"
                ) from None
        return graph

    def end(self) -> None:
        self._opening.cancel()
        self._holding.cancel()

    async def _open_again(self) -> None:
        """All callers share one attempt, which goes on if they are cancelled."""
        ending = self._current and self._current[0].connection.ending
        cause = ending["ended_by"] if ending else None
        self._was_logged_out = cause == "logout"
        if cause == "revoke":
            self._final_reason = "it was revoked"
        elif (cause == "expiry" and self._request.duration) or self._seconds_left() <= 0:
            self._final_reason = "its time ran out"
        if self._final_reason:
            raise _ended(self._final_reason)
        if self._attempt is None or self._attempt.is_set():
            self._attempt = trio.Event()
            self._nursery.start_soon(self._open_and_hold, self._attempt)
        await self._attempt.wait()
        if self._failure:
            raise self._failure

    def _seconds_left(self) -> float:
        """By the wall clock, which also counts the time that the machine sleeps."""
        return min(self._ends_at - time.time(), LONGEST_LEASE_SECONDS)

    async def _open_and_hold(self, attempt: trio.Event) -> None:
        self._failure = None
        try:
            with trio.CancelScope() as self._opening:
                lease = await trio.to_thread.run_sync(self._open, abandon_on_cancel=True)
        except Exception as error:
            self._failure = as_told(error, "opening the lease")
            attempt.set()
            return
        if self._opening.cancel_called:
            return
        # The one that has ended was held until now, so that its daemon stayed, and knew of a lock.
        self._holding.cancel()
        graph = LentGraph(lease.url, lease.listener.token)
        async with lease.running():
            with trio.CancelScope() as self._holding:
                self._current = lease, graph
                _report.remark(lease.announcement)
                attempt.set()
                await trio.sleep_forever()
        graph.close()
        lease.summary.tell()

    def _open(self) -> HeldLease:
        """Blocks. Nobody is asked anything, since the terminal is the client's."""
        request, first = self._request, self._first
        if first or request.duration is None:
            request = replace(request, duration=f"{max(self._seconds_left(), 0.001):.3f}s")
        daemon = Connection(_report.warn)
        if self._was_logged_out:
            _require_login(daemon, self.scope["server"])
        lease = HeldLease(
            request, daemon, _COMMAND, is_resumable=True, resumes=self._last_id, warn=_report.warn
        )
        self._last_id = lease.id
        opened = lease.opened
        if first is None:
            self._first = opened
            if self._request.duration is not None:
                self._ends_at = datetime.fromisoformat(opened["expires_at"]).timestamp()
        elif (opened["url"], opened["scope"]) != (first["url"], first["scope"]):
            lease.close()
            self._final_reason = "the config now gives it another graph or pin than it began with"
            raise _ended(self._final_reason)
        return lease


def _require_login(daemon: Connection, server: str | None) -> None:
    """A token from a variable or a source outlasts a logout, and is no sign of consent."""
    if server not in [login["name"] for login in daemon.call(op.Stored)["stored"]]:
        daemon.close()
        raise CredError(
            "no_credential", "the person logged out", f"run: omnigraph-cred login {server}"
        )


def _ended(why: str) -> CredError:
    return CredError(
        "untrusted", f"the lease has ended: {why}", "restart the MCP server for another"
    )
