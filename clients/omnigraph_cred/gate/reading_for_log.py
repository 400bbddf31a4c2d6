"""What a request does, as the log tells it.

Two kinds of request are read for that alone: one that the upstream will judge, and one whose caller
is shut out. Nothing is refused for what is read here. What cannot be made out stays blank.
"""

from __future__ import annotations

import contextlib
import functools

import trio

from omnigraph_cred.omnigraph_api import contracts, needs, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import MAX_BODY
from omnigraph_cred.relay import mcp_endpoint
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.limits import SMALL_BODY
from omnigraph_cred.relay.notes import RequestNotes
from omnigraph_cred.relay.reader import Malformed
from omnigraph_cred.relay.relay import parsed
from omnigraph_credd.conventions.needs import Need

BODY_WAIT_SECONDS = 2


def note_route(notes: RequestNotes, match: Match) -> None:
    notes.graph = match.graph or notes.graph
    if match.route.kind == "stored":
        notes.stored_query = str(match.in_path["name"])


def note_request(notes: RequestNotes, request: ParsedRequest) -> None:
    notes.take_needs(request.read.needs)
    if notes.need and notes.need.action == "invoke_query":
        # Whether a stored query reads or changes is not known, but its branch is.
        with contextlib.suppress(Refusal):
            notes.need = notes.need._replace(branch=needs.read(request.read.fields)[0].branch)


def note_known_get(exchange: Exchange, path: RequestPath, version: str | None) -> bool:
    """Whether it is a GET of a route that we know. Those need no `UnjudgedRequest`."""
    known = _read_get(path, version) if exchange.method == "GET" else None
    if known:
        exchange.notes.graph, exchange.notes.need = known
    return known is not None


async def note_if_shut_out(exchange: Exchange, version: str | None) -> None:
    """A caller who is shut out is refused before their request is read, so it is read now."""
    notes = exchange.notes
    if notes.is_denied and notes.actor is not None and notes.need is None:
        await UnjudgedRequest(exchange, requests.split(exchange.target), version).read_if_small()


@functools.lru_cache(32)
def _read_get(path: RequestPath, version: str | None) -> tuple[str | None, Need | None] | None:
    notes = RequestNotes()
    try:
        match = requests.match(_contract_of(version), "GET", path)
        note_request(notes, reading.parse(match, b""))
    except Refusal:
        return None
    return match.graph, notes.need


def _contract_of(version: str | None) -> contracts.Contract:
    return contracts.CONTRACTS.get(version, contracts.NEWEST)


class UnjudgedRequest:
    def __init__(self, exchange: Exchange, path: RequestPath, version: str | None) -> None:
        """`version` is the upstream's contract."""
        self._exchange = exchange
        self._notes = exchange.notes
        self._contract = _contract_of(version)
        self._is_mcp = (exchange.method, path.segments) == ("POST", mcp_endpoint.PATH)
        if self._is_mcp:
            self._notes.begin_mcp()
        self._match = self._route_of(exchange.method, path)
        self._streamed = bytearray()
        self._is_streamed_whole = False
        self.may_write = exchange.method not in ("GET", "HEAD", "OPTIONS")

    def _route_of(self, method: str, path: RequestPath) -> Match | None:
        try:
            match = requests.match(self._contract, method, path)
        except Refusal:
            with contextlib.suppress(Refusal):
                self._notes.graph = path.graph
            return None
        note_route(self._notes, match)
        return match

    @property
    def _is_told_by_body(self) -> bool:
        return self._is_mcp or (self._match is not None and self._match.route.reads == "body")

    async def read_if_small(self) -> None:
        if self._is_told_by_body and not self._exchange.has_body_to_come(SMALL_BODY):
            return
        with trio.move_on_after(BODY_WAIT_SECONDS), contextlib.suppress(Malformed):
            await self.read()

    async def read(self) -> bytes | None:
        """Returns the body, if that had to be received first. One in chunks is never held back."""
        exchange = self._exchange
        if not self._is_told_by_body:
            await self._read_route(self._match, b"")
        elif exchange.is_chunked:
            exchange.on_piece = self._keep
        elif (exchange.declared_size or 0) <= MAX_BODY:
            body = await exchange.body(MAX_BODY)
            await self._read_body(body)
            return body
        return None

    def _keep(self, piece: bytes) -> None:
        if len(self._streamed) <= MAX_BODY:
            self._streamed += piece
            self._is_streamed_whole = not piece

    async def read_what_was_streamed(self) -> None:
        """It may be called in a cancelled scope."""
        if self._is_streamed_whole:
            with trio.CancelScope(shield=True):
                await self._read_body(bytes(self._streamed))
            if not self.may_write:
                self._notes.write = None

    async def _read_body(self, body: bytes) -> None:
        await (self._read_call(body) if self._is_mcp else self._read_route(self._match, body))

    async def _read_call(self, message: bytes) -> None:
        self.may_write = mcp_endpoint.may_be_call(message)
        call = mcp_endpoint.call_in(self._exchange, message)
        with contextlib.suppress(Refusal):
            if call:
                match = self._route_of(call.method, requests.split(call.target))
                await self._read_route(match, await call.body(MAX_BODY))

    async def _read_route(self, match: Match | None, body: bytes) -> None:
        with contextlib.suppress(Refusal):
            if match:
                request = await parsed(self._exchange, match, body)
                note_request(self._notes, request)
                self.may_write = request.read.is_write or match.route.kind == "stored"
