"""Takes a request from its route to the upstream. Nothing is forwarded that was not judged.

The order is fixed: who is this; then the body; may they do this; is there room; forward.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol
from urllib.parse import quote
from weakref import WeakValueDictionary

import trio

from omnigraph_cred.relay.exchange import Exchange, Header
from omnigraph_cred.relay.outbound import Outbound, Pass, forwardable
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_cred.stock import needs, reading
from omnigraph_cred.stock.errors import Refusal
from omnigraph_cred.stock.needs import Need
from omnigraph_cred.stock.reading import Reading
from omnigraph_cred.stock.requests import Match
from omnigraph_cred.stock.routes import MAX_BODY

CATALOG_SECONDS = 5
# A load is read before it can be admitted, so this bounds the memory that one actor can take.
_LOADS_BEING_READ = 4
_TURN_SECONDS = 10
_CAME_WITH_HEAD = 4096
# A larger body is read in a thread. Many of those at once would leave the event loop no turn.
_READ_AT_ONCE = 8192
_READERS = trio.CapacityLimiter(2)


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
    ) -> Pass:
        """Raises `Denied`, or another `Refusal`. Allowing is logged only when it is `final`."""

    def release(self, slot: object) -> None: ...

    def no_such_query(self, denied: Denied) -> Refusal:
        """The answer when a stored query's existence must not show."""


class Checkpoint:
    def __init__(self, authority: Authority, upstream: Upstream) -> None:
        self._authority = authority
        self._upstream = upstream
        self._catalogs: dict[str, tuple[float, dict[str, bool]]] = {}
        self._reading: WeakValueDictionary[str | None, trio.Semaphore] = WeakValueDictionary()

    async def run(self, exchange: Exchange, match: Match, graph: str | None, base: str) -> None:
        """Serve one route. `base` is the URL at the upstream that the route lies under."""
        route = match.route
        body, read = await self._receive(exchange, match, graph)
        if route.kind == "stored":
            read = await self._with_stored_query(exchange, match, graph, base, read)
        elif route.kind == "load":
            read = await self._with_fork(exchange, match, graph, base, read)
        elif route.writes and not read.is_write:
            # A server from before dry runs would ignore that field, and do the real thing.
            await self._authority.judge(exchange, graph, read.needs, final=False)
            await self._upstream.contract.confirm(match.contract)
        size = len(body) if read.is_write else None
        try:
            granted = await self._authority.judge(exchange, graph, read.needs, admit=size)
        except Denied as denied:
            # With both needs the name was not in the catalog, and a 403 would say that it exists.
            if route.kind == "stored" and (len(read.needs) > 2 or denied.need == read.needs[0]):
                raise self._authority.no_such_query(denied) from None
            raise
        try:
            headers = forwardable(exchange.headers) + granted.headers
            request = Outbound(route.method, base, match.rest, headers, body, read.is_write)
            request.own_token = granted.own_token
            await self._upstream.forward(exchange, request, _deprecation(match))
        finally:
            self._authority.release(granted.slot)

    async def _receive(
        self, exchange: Exchange, match: Match, graph: str | None
    ) -> tuple[bytes, Reading]:
        """The body, and what the request needs. We wait for no stranger's body."""
        route, judge = match.route, self._authority.judge
        try:
            if not route.max_body:
                exchange.refuse_a_body()
                return b"", reading.read(match)
            if route.max_body == MAX_BODY and exchange.has_whole_body(_CAME_WITH_HEAD):
                # With nothing left to wait for, one question to the daemon can settle everything.
                return await _read(exchange, match)
            known_needs = [] if route.reads == "body" else reading.read(match).needs
        except Refusal:
            await judge(exchange, graph, [], final=False)  # A stranger is told only 401.
            raise
        caller = await judge(exchange, graph, known_needs, final=False)
        if route.max_body > MAX_BODY:
            return await self._read_in_turn(exchange, match, caller.actor)
        return await _read(exchange, match)

    async def _with_stored_query(
        self, exchange: Exchange, match: Match, graph: str | None, base: str, read: Reading
    ) -> Reading:
        """Adds what the query itself needs. One that the upstream does not list may do either."""
        as_read, as_change = needs.read(read.fields), needs.change(read.fields)
        try:
            caller = await self._authority.judge(exchange, graph, read.needs, final=False)
        except Denied as denied:
            raise self._authority.no_such_query(denied) from None
        mutates = (await self._catalog(base, caller)).get(str(match.in_path["name"]))
        own_needs = {False: as_read, True: as_change, None: as_read + as_change}[mutates]
        return read._replace(needs=read.needs + own_needs, is_write=mutates is not False)

    async def _with_fork(
        self, exchange: Exchange, match: Match, graph: str | None, base: str, read: Reading
    ) -> Reading:
        """Adds `branch_create` if the load may create its branch."""
        fork = needs.fork(read.fields)
        # Only the oldest releases create a branch without being told where to start it.
        has_contract = match.contract.is_strict and self._upstream.contract.version
        if has_contract and read.fields.get("from") is None:
            return read
        caller = await self._authority.judge(exchange, graph, read.needs, final=False)
        if fork.target in await self._upstream.look_up(base, "branches", caller):
            return read
        return read._replace(needs=[*read.needs, fork])

    async def _catalog(self, base: str, caller: Pass) -> dict[str, bool]:
        """Each stored query's name, and whether it is a mutation."""
        now = trio.current_time()
        until, catalog = self._catalogs.get(base, (-math.inf, {}))
        if now >= until:
            catalog = {
                entry["name"]: entry["mutation"]
                for entry in await self._upstream.look_up(base, "queries", caller)
                if isinstance(entry, dict)
                and isinstance(entry.get("name"), str)
                and isinstance(entry.get("mutation"), bool)
            }
            self._catalogs = {url: hit for url, hit in self._catalogs.items() if now < hit[0]}
            if catalog:
                self._catalogs[base] = now + CATALOG_SECONDS, catalog
        return catalog

    async def _read_in_turn(
        self, exchange: Exchange, match: Match, actor: str | None
    ) -> tuple[bytes, Reading]:
        turn = self._reading.setdefault(actor, trio.Semaphore(_LOADS_BEING_READ))
        with trio.move_on_after(_TURN_SECONDS) as waiting:
            async with turn:
                waiting.deadline = math.inf
                return await _read(exchange, match)
        raise Refusal(429, "this actor is already sending several loads", ("retry-after", "1"))


async def _read(exchange: Exchange, match: Match) -> tuple[bytes, Reading]:
    body = await exchange.body(match.route.max_body)
    if len(body) > _READ_AT_ONCE and match.route.reads == "body":
        return body, await trio.to_thread.run_sync(reading.read, match, body, limiter=_READERS)
    return body, reading.read(match, body)


def _deprecation(match: Match) -> list[Header]:
    if match.route.successor is None:
        return []
    prefix = "" if match.graph is None else f"/graphs/{quote(match.graph)}"
    link = f'<{prefix}{match.route.successor}>; rel="successor-version"'
    return [(b"deprecation", b"true"), (b"link", link.encode())]
