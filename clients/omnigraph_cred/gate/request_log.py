"""The line that ends each request: who asked for what, and what came of it.

The gate makes every request's id itself. One that a caller could choose could be another's.
"""

from __future__ import annotations

import contextlib
import json
import random
import re
import time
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
_NO_NEED = (None, None, None)


class RequestLog:
    def __init__(self, options: GateOptions, cors: Cors | None) -> None:
        self._addresses = ClientAddresses(options["trusted_proxies"])
        self._looks_up_commits = options["look_up_commits"]
        self._cors = cors
        self._random = random.Random()  # An id has only to be unique.

    def begin(self, exchange: Exchange) -> None:
        exchange.notes.id = f"{self._random.getrandbits(96):024x}"
        exchange.finish_headers = self._finish_headers

    def _finish_headers(self, exchange: Exchange, headers: list[Header]) -> list[Header]:
        headers = [header for header in headers if header[0] != REQUEST_ID]
        headers.append((REQUEST_ID, exchange.notes.id.encode()))
        return self._cors.answer_headers(exchange, headers) if self._cors else headers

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
            if self._looks_up_commits:
                ended = time.time()
                with trio.move_on_after(_LOOK_UP_SECONDS, shield=True):
                    window = (ended - seconds, ended)
                    commit = commit or await look_up_commit(notes, answer, window, lookups)
        action, branch, target = notes.need or _NO_NEED
        callers_id, forwarded_for = _from_headers(exchange.headers)
        same_each_time = logs.members_remembered(
            "request",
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
        own = f'"seconds": {seconds:.4f}, "request_id": "{notes.id}"{callers_id}'
        logs.write_members(f"{same_each_time}, {own}")


def _from_headers(headers: list[Header]) -> tuple[str, bytes]:
    """The member for an id that came with the request, and all of `X-Forwarded-For`."""
    callers_id, forwarded_for = "", b""
    for name, value in headers:
        if name == b"x-forwarded-for":
            forwarded_for += b"," + value
        elif name == REQUEST_ID and _CALLERS_ID.fullmatch(value):
            callers_id = f', "caller_request_id": "{value.decode()}"'
    return callers_id, forwarded_for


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
