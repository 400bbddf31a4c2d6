"""Takes a request from its route to the upstream. Two rules hold:

1. Nothing is forwarded that was not judged. We ask who this is before we wait for a body, and
   whether they may do this once all of it is known.
2. A large body never waits for the upstream uncounted. It either has a slot, and so lies within its
   actor's limits, or has one of that actor's few turns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar
from urllib.parse import quote

import trio

from omnigraph_cred.omnigraph_api import needs, reading
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.reading import Reading
from omnigraph_cred.omnigraph_api.requests import Match
from omnigraph_cred.omnigraph_api.routes import MAX_BODY
from omnigraph_cred.relay.catalog import Catalogs
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.turns import Turns
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.needs import Need

T = TypeVar("T")

_CAME_WITH_HEAD = 4096
# A larger body is parsed in a thread. Many of those at once would leave the event loop no turn.
_PARSED_AT_ONCE = 8192
_PARSERS = trio.CapacityLimiter(2)


class Denied(Refusal):
    def __init__(self, need: Need, why: str) -> None:
        super().__init__(403, why)
        self.need = need


class Authority(Protocol):
    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Permit:
        """Raises `Denied`, or another `Refusal`. Allowing is logged only when it is `final`.

        `admit` is the size of a write, for which the permit then has a slot.
        """

    def release(self, slot: int) -> None: ...

    def no_such_query(self, denied: Denied) -> Refusal:
        """The answer when a stored query's existence must not show."""


async def read_body(
    exchange: Exchange, match: Match, parse: Callable[[bytes], T]
) -> tuple[bytes, T]:
    body = await exchange.body(match.route.max_body)
    if len(body) > _PARSED_AT_ONCE and match.route.reads == "body":
        return body, await trio.to_thread.run_sync(parse, body, limiter=_PARSERS)
    return body, parse(body)


class Checkpoint:
    def __init__(self, upstream: Upstream, turns: Turns) -> None:
        self.upstream = upstream
        self.catalogs = Catalogs(upstream)
        self.turns = turns

    async def run(
        self, authority: Authority, exchange: Exchange, match: Match, graph: str | None, base: str
    ) -> None:
        passage = _JudgedRequest(self, authority, exchange, match, graph, base)
        try:
            await passage.run()
        finally:
            if passage.slot is not None:
                authority.release(passage.slot)


class _JudgedRequest:
    """One request's way through the checkpoint."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        authority: Authority,
        exchange: Exchange,
        match: Match,
        graph: str | None,
        base: str,
    ) -> None:
        self.slot: int | None = None
        self._checkpoint = checkpoint
        self._authority = authority
        self._upstream = checkpoint.upstream
        self._exchange = exchange
        self._match = match
        self._graph = graph
        self._base = base
        self._is_unlisted = False

    async def run(self) -> None:
        route = self._match.route
        body, read = await self._receive()
        if route.kind == "load":
            read = await self._with_fork(read, len(body))
        elif route.kind != "stored" and route.writes and not read.is_write:
            # A server from before dry runs would ignore that field, and do the real thing.
            await self._judge(read.needs)
            await self._upstream.contract.confirm(self._match.contract)
        try:
            size = len(body) if read.is_write else None
            permit = await self._judge(read.needs, admit=size, final=True)
        except Denied as denied:
            # For a name that is not in the catalog, a 403 would say that it exists.
            if route.kind == "stored" and (self._is_unlisted or denied.need == read.needs[0]):
                raise self._authority.no_such_query(denied) from None
            raise
        headers = self._exchange.headers_to_forward() + permit.headers
        request = Outbound(route.method, self._base, self._match.rest, headers, body, read.is_write)
        request.caller = permit
        await self._upstream.forward(self._exchange, request, _deprecation(self._match))

    async def _judge(
        self, needed: Sequence[Need], *, admit: int | None = None, final: bool = False
    ) -> Permit:
        """A request is admitted once, by the first question that gives its size."""
        size = admit if self.slot is None else None
        permit = await self._authority.judge(
            self._exchange, self._graph, needed, admit=size, final=final
        )
        if permit.slot is not None:
            self.slot = permit.slot
        return permit

    async def _receive(self) -> tuple[bytes, Reading]:
        """The body, and what the request needs. We wait for no stranger's body."""
        exchange, match, route = self._exchange, self._match, self._match.route
        try:
            if not route.max_body:
                exchange.refuse_a_body()
                return b"", reading.read(match)
            is_at_hand = route.max_body == MAX_BODY and exchange.has_whole_body(_CAME_WITH_HEAD)
            known_needs = [] if route.reads == "body" else reading.read(match).needs
            # With nothing left to wait for, one question to the daemon can settle everything.
            received = await self._read_body() if is_at_hand else None
        except Refusal:
            await self._judge([])  # A stranger is told only 401.
            raise
        if received:
            return await self._completed(*received)
        caller = await self._judge(known_needs, admit=self._size_of_large_write())
        if route.max_body == MAX_BODY and route.kind != "stored":
            return await self._read_body()
        async with self._checkpoint.turns.take(caller.actor):
            return await self._completed(*await self._read_body())

    def _size_of_large_write(self) -> int | None:
        """A write that says how large it will be is admitted, or not, before it is received."""
        size, route = self._exchange.declared_size, self._match.route
        return size if route.writes and size and MAX_BODY < size <= route.max_body else None

    async def _read_body(self) -> tuple[bytes, Reading]:
        match = self._match
        return await read_body(self._exchange, match, lambda body: reading.read(match, body))

    async def _completed(self, body: bytes, read: Reading) -> tuple[bytes, Reading]:
        """Adds what a stored query itself needs. One that is not listed may read or change."""
        if self._match.route.kind != "stored":
            return body, read
        try:
            caller = await self._judge(read.needs)
        except Denied as denied:
            raise self._authority.no_such_query(denied) from None
        name = str(self._match.in_path["name"])
        catalogs = self._checkpoint.catalogs
        mutates = await catalogs.is_mutation(self._base, name, caller)
        self._is_unlisted = mutates is None
        may_match = bool(mutates) and await catalogs.may_match(self._match.contract)
        own_needs = needs.of_stored_query(mutates, may_match=may_match)(read.fields)
        return body, read._replace(needs=read.needs + own_needs, is_write=mutates is not False)

    async def _with_fork(self, read: Reading, size: int) -> Reading:
        """Adds `branch_create` if the load may create its branch."""
        fork = needs.fork(read.fields)
        # Only the oldest releases create a branch without being told where to start it.
        has_contract = self._match.contract.is_strict and self._upstream.contract.version
        if has_contract and read.fields.get("from") is None:
            return read
        caller = await self._judge(read.needs, admit=size)
        if fork.target in await self._upstream.look_up(self._base, "branches", caller):
            return read
        return read._replace(needs=[*read.needs, fork])


def _deprecation(match: Match) -> list[Header]:
    if match.route.successor is None:
        return []
    prefix = "" if match.graph is None else f"/graphs/{quote(match.graph)}"
    link = f'<{prefix}{match.route.successor}>; rel="successor-version"'
    return [(b"deprecation", b"true"), (b"link", link.encode())]
