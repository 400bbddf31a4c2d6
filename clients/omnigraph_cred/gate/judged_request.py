"""Takes a request to the gate from its route to the upstream. Two rules hold:

1. Nothing is forwarded that was not judged. We ask who this is before we wait for a body, and
   whether they may do this once all of it is known.
2. A large body never waits for the upstream uncounted. It either has a slot, and so lies within its
   actor's limits, or has one of that actor's few turns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from omnigraph_cred.gate.authority import Denied, GateAuthority
from omnigraph_cred.gate.reading_for_log import note_request
from omnigraph_cred.omnigraph_api import reading
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match
from omnigraph_cred.omnigraph_api.routes import MAX_BODY
from omnigraph_cred.relay import narrowing
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.limits import SMALL_BODY
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.relay.relay import Relay, receive
from omnigraph_credd.conventions.needs import Need


@dataclass(slots=True)
class JudgedRequest:
    relay: Relay
    authority: GateAuthority
    exchange: Exchange
    match: Match
    graph: str | None
    base: str
    """The URL at the upstream that the route lies under."""
    _slot: int | None = None

    async def run(self) -> None:
        try:
            request = await self._receive()
            if self.match.route.kind != "stored":
                request = await self._completed(request)
            permit = await self._judge_whole(request, final=True)
            if request.read.is_write:
                self.exchange.notes.begin_write(self.base, permit)
            await self.relay.forward(self.exchange, request, self.base, permit)
        finally:
            if self._slot is not None:
                self.authority.release(self._slot)

    async def _receive(self) -> ParsedRequest:
        """We wait for no stranger's body."""
        exchange, match, route = self.exchange, self.match, self.match.route
        try:
            if not route.max_body:
                return await receive(exchange, match)
            is_at_hand = route.max_body == MAX_BODY and exchange.has_whole_body(SMALL_BODY)
            known_needs = [] if route.reads == "body" else reading.read(match).needs
            # With nothing left to wait for, one question to the daemon can settle everything.
            request = await receive(exchange, match) if is_at_hand else None
        except Refusal:
            await self._judge([])  # A stranger is told only 401.
            raise
        if request:
            return await self._completed(request) if route.kind == "stored" else request
        exchange.notes.take_needs(known_needs)
        await self._judge(known_needs, admit=self._size_of_large_write())
        if route.max_body == MAX_BODY and route.kind != "stored":
            return await receive(exchange, match)
        await exchange.take_turn("large")
        request = await receive(exchange, match)
        if route.kind == "stored":
            # A stored query gets no slot until the upstream has said whether it writes.
            request = await self._completed(request)
        exchange.end_turn()
        return request

    def _size_of_large_write(self) -> int | None:
        """A write that says how large it will be is admitted, or not, before it is received."""
        size, route = self.exchange.declared_size, self.match.route
        return size if route.writes and size and MAX_BODY < size <= route.max_body else None

    async def _completed(self, request: ParsedRequest) -> ParsedRequest:
        if narrowing.hides_its_branch(request):
            request = await self._narrowed(request)
        return await self.relay.complete(request, self.base, self._judge_whole)

    async def _narrowed(self, request: ParsedRequest) -> ParsedRequest:
        """Narrower needs count only if they are met, since a refusal would name the branch."""
        on_named_branches = [need for need in request.read.needs if need.branch]
        caller = await self._judge(on_named_branches)
        if await self._would_allow(request):
            return request
        narrowed = await narrowing.narrowed(self.relay.lookups, request, self.base, caller)
        return narrowed if await self._would_allow(narrowed) else request

    async def _would_allow(self, request: ParsedRequest) -> bool:
        return await self.authority.would_allow(self.exchange, self.graph, *request.read.needs)

    async def _judge_whole(self, request: ParsedRequest, *, final: bool = False) -> Permit:
        note_request(self.exchange.notes, request)
        size = len(request.body) if request.read.is_write else None
        try:
            return await self._judge(request.read.needs, admit=size, final=final)
        except Denied as denied:
            if denied.need.action == "invoke_query":
                # That need has taken the place of the one in the notes, and names no branch.
                note_request(self.exchange.notes, request)
            # A 403 would say that the stored query exists.
            if request.is_unlisted or denied.need.action == "invoke_query":
                raise Refusal(404, "stored query not found") from None
            raise

    async def _judge(
        self, needs: Sequence[Need], *, admit: int | None = None, final: bool = False
    ) -> Permit:
        """A request is admitted once, by the first question that gives its size."""
        size = admit if self._slot is None else None
        permit = await self.authority.judge(
            self.exchange, self.graph, needs, admit=size, final=final
        )
        if permit.slot is not None:
            self._slot = permit.slot
        return permit
