"""The line that ends each request: who asked for what, and what came of it.

The gate makes every request's id itself. One that a caller could choose could be another's.
"""

from __future__ import annotations

import contextlib
import json
import random
import re
from typing import Any

import trio

from omnigraph_cred.gate.client_address import ClientAddresses
from omnigraph_cred.gate.cors import Cors
from omnigraph_cred.gate.made_commit import look_up_commit, named_commit
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import logs, mcp_endpoint
from omnigraph_cred.relay.exchange import REQUEST_ID, Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.lookups import Lookups
from omnigraph_cred.relay.notes import RequestNotes
from omnigraph_credd.conventions.needs import Need

_LONGEST_PATH = 512
_CALLERS_ID = re.compile(rb"[\w.:-]{1,128}")
_LOOK_UP_SECONDS = 5
_GATHER_SECONDS = 0.02
_NO_NEED = (None, None, None)


class RequestLog:
    def __init__(self, options: GateOptions, cors: Cors | None) -> None:
        self._addresses = ClientAddresses(options["trusted_proxies"])
        self._looks_up_commits = options["look_up_commits"]
        self._cors = cors
        self._random = random.Random()  # An id has only to be unique.
        self._unwritten: list[tuple[Exchange, float]] = []
        self._has_unwritten = trio.Event()

    def begin(self, exchange: Exchange) -> None:
        exchange.notes.id = b"%024x" % self._random.getrandbits(96)
        exchange.finish_headers = self._finish_headers

    def _finish_headers(self, exchange: Exchange, headers: list[Header]) -> list[Header]:
        headers = [header for header in headers if header[0] != REQUEST_ID]
        headers.append((REQUEST_ID, exchange.notes.id))
        return self._cors.answer_headers(exchange, headers) if self._cors else headers

    def end_plain_read(self, exchange: Exchange, seconds: float) -> bool:
        """Whether it was one that succeeded. If not, call `end`.

        Such lines are made and written several at a time, which is far quicker under load.
        """
        notes = exchange.notes
        if notes.answer is not None or not exchange.is_answered or exchange.status >= 400:
            return False
        if not self._unwritten:
            self._has_unwritten.set()
        self._unwritten.append((exchange, seconds))
        return True

    async def keep_writing(self) -> None:
        try:
            while True:
                await self._has_unwritten.wait()
                await trio.sleep(_GATHER_SECONDS)
                self._write_gathered()
        finally:
            self._write_gathered()

    def _write_gathered(self) -> None:
        ended, self._unwritten, self._has_unwritten = self._unwritten, [], trio.Event()
        if ended:
            logs.write_members(*(self._line(each, took, "ok", each.status) for each, took in ended))

    async def end(
        self, exchange: Exchange, refusal: Refusal | None, seconds: float, lookups: Lookups
    ) -> None:
        """It may be called in a cancelled scope, and writes its line all the same."""
        notes, commit = exchange.notes, None
        status = refusal.status if refusal else exchange.status
        answer: dict[str, Any] = {}
        if notes.answer:
            status, answer = _read_answer(notes, status)
        outcome = _outcome(notes, status, refusal, is_whole=exchange.is_answered)
        if outcome == "written":
            commit = named_commit(answer)
        if outcome == "written" and commit is None and self._looks_up_commits:
            with trio.move_on_after(_LOOK_UP_SECONDS, shield=True):
                commit = await look_up_commit(notes, answer, lookups)
        logs.write_members(self._line(exchange, seconds, outcome, status, commit))

    def _line(
        self,
        exchange: Exchange,
        seconds: float,
        outcome: str,
        status: int,
        commit: str | None = None,
    ) -> bytes:
        notes, forwarded_for, callers_id = exchange.notes, b"", b""
        for name, value in exchange.headers:
            if name == b"x-forwarded-for":
                forwarded_for += b"," + value
            elif name == REQUEST_ID and _CALLERS_ID.fullmatch(value):
                callers_id = b', "caller_request_id": "%s"' % value
        action, branch, target = notes.need or _NO_NEED
        told = logs.members(
            event="request",
            actor=notes.actor,
            action=action,
            graph=notes.graph,
            branch=branch,
            target_branch=target,
            outcome=outcome,
            status=status,
            query=notes.stored_query,
            commit=commit,
            method=exchange.method,
            path=exchange.target.partition(b"?")[0][:_LONGEST_PATH].decode("latin-1"),
            client=self._addresses.of(exchange.peer, forwarded_for),
        )
        return b'%s, "seconds": %.4f, "request_id": "%s"%s' % (told, seconds, notes.id, callers_id)


def _read_answer(notes: RequestNotes, status: int) -> tuple[int, dict[str, Any]]:
    """The route's own status and answer. Those may show what the request alone did not."""
    answer: object = None
    if notes.is_mcp:
        status, answer = mcp_endpoint.as_route_answers(status, notes.answer or b"")
    else:
        with contextlib.suppress(ValueError, RecursionError):
            answer = json.loads(notes.answer or b"")
    if not isinstance(answer, dict):
        return status, {}
    if notes.need is None or notes.need.action == "invoke_query":
        notes.need = _write_shown_by(answer) or notes.need
    return status, answer


def _write_shown_by(answer: dict[str, Any]) -> Need | None:
    match answer:
        case {"branch": str(branch)} if "affected_nodes" in answer or "branch_created" in answer:
            return Need("change", branch)
        case {"source": str(source), "target": str(target), "outcome": str()}:
            return Need("branch_merge", source, target)
        case {"from": str(source), "name": str(name)}:
            return Need("branch_create", source, name)
    return None


def _outcome(notes: RequestNotes, status: int, refusal: Refusal | None, *, is_whole: bool) -> str:
    if notes.is_denied or status in (401, 403):
        return "refused"
    if notes.write is None or (refusal and not refusal.forwarded):
        return "ok" if status < 400 and is_whole else "failed"
    if 400 <= status < 500:
        return "failed"
    if notes.need is None or not 200 <= status < 300:
        return "unknown"
    if notes.need.changes_nothing:
        return "ok" if is_whole else "unknown"
    return "written"
