"""Takes a request from its route to the upstream. Nothing is forwarded that was not judged.

The order is fixed: who is this; then the body; may they do this; is there room; forward.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import quote
from weakref import WeakValueDictionary

import trio

from omnigraph_cred.relay.front import Exchange, Header
from omnigraph_cred.relay.tcp import CHUNK
from omnigraph_cred.relay.upstream import Outbound, Upstream, forwardable
from omnigraph_cred.stock import routes
from omnigraph_cred.stock.routes import Fields, Match, Need, Refusal

CATALOG_SECONDS = 5
_LOOKUP_SECONDS = 30
# A load is read before it can be admitted, so this bounds the memory that one actor can take.
_LOADS_BEING_READ = 4
_TURN_SECONDS = 10
_CAME_WITH_HEAD = 4096


@dataclass(slots=True)
class Pass:
    """What an authority says of a request that it lets through."""

    actor: str | None = None
    headers: list[Header] = field(default_factory=list)
    own_token: str | None = field(default=None, repr=False)
    slot: object = None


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
        """Serve a graph's route. `base` is that graph's URL at the upstream."""
        route, judge = match.route, self._authority.judge
        if route.max_body:
            body, needs, is_write = await self._examine(exchange, match, graph, base)
        else:
            exchange.refuse_a_body()
            body, needs, is_write = b"", route.needs(match.fields), route.admitted
        try:
            granted = await judge(exchange, graph, needs, admit=len(body) if is_write else None)
        except Denied as denied:
            # With both needs the name was not in the catalog, and a 403 would say that it exists.
            if route.kind == "stored" and (len(needs) > 2 or denied.need == needs[0]):
                raise self._authority.no_such_query(denied) from None
            raise
        try:
            headers = forwardable(exchange.headers) + granted.headers
            request = Outbound(
                route.method, base, match.rest, headers, body, is_write, own_token=granted.own_token
            )
            await self._upstream.forward(exchange, request, _deprecation(match))
        finally:
            self._authority.release(granted.slot)

    async def _examine(
        self, exchange: Exchange, match: Match, graph: str | None, base: str
    ) -> tuple[bytes, list[Need], bool]:
        """The body, what the request needs, and whether it is a write."""
        route, judge = match.route, self._authority.judge
        if route.kind == "plain" and exchange.has_whole_body(_CAME_WITH_HEAD):
            # There is nothing left to read, so one question to the daemon can settle everything.
            try:
                body, fields = await _read(exchange, match)
                return body, route.needs(fields), route.admitted
            except Refusal:
                await judge(exchange, graph, [], final=False)  # A stranger is told only 401.
                raise
        early = route.needs(match.fields) if route.reads == "query" else []
        granted = await judge(exchange, graph, early, final=False)
        if route.kind == "load":
            body, fields = await self._read_load(exchange, match, granted.actor)
        else:
            body, fields = await _read(exchange, match)
        needs = route.needs(fields)
        if route.kind == "stored":
            read, change = routes.read_of(fields), routes.change_of(fields)
            try:
                await judge(exchange, graph, needs, final=False)
            except Denied as denied:
                raise self._authority.no_such_query(denied) from None
            mutates = (await self._catalog(base, granted)).get(str(match.fields["name"]))
            inner = read + change if mutates is None else change if mutates else read
            return body, needs + inner, mutates is not False
        if route.kind == "load":
            fork = routes.fork_of(fields)
            await judge(exchange, graph, needs, final=False)
            if fork.target not in await self._look_up(base, "branches", granted):
                needs.append(fork)
        return body, needs, route.admitted

    async def _catalog(self, base: str, granted: Pass) -> dict[str, bool]:
        """Each stored query's name, and whether it is a mutation."""
        now = trio.current_time()
        until, catalog = self._catalogs.get(base, (-math.inf, {}))
        if now >= until:
            catalog = {
                entry["name"]: entry["mutation"]
                for entry in await self._look_up(base, "queries", granted)
                if isinstance(entry, dict)
                and isinstance(entry.get("name"), str)
                and isinstance(entry.get("mutation"), bool)
            }
            self._catalogs = {url: hit for url, hit in self._catalogs.items() if now < hit[0]}
            if catalog:
                self._catalogs[base] = now + CATALOG_SECONDS, catalog
        return catalog

    async def _look_up(self, base: str, what: str, granted: Pass) -> list[object]:
        """One of the upstream's lists. One that it will not tell is empty, which demands more."""
        request = Outbound("GET", base, f"/{what}", granted.headers, own_token=granted.own_token)
        with trio.move_on_after(_LOOKUP_SECONDS):
            status, body = await self._upstream.fetch(request)
            if status in (403, 404, 405):
                return []
            with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
                if status == 200 and isinstance(listed := json.loads(body)[what], list):
                    return listed
            raise Refusal(502, f"the upstream did not list its {what} (HTTP {status})")
        raise Refusal(504, "the upstream did not answer in time")

    async def _read_load(
        self, exchange: Exchange, match: Match, actor: str | None
    ) -> tuple[bytes, Fields]:
        turn = self._reading.setdefault(actor, trio.Semaphore(_LOADS_BEING_READ))
        with trio.move_on_after(_TURN_SECONDS) as waiting:
            async with turn:
                waiting.deadline = math.inf
                return await _read(exchange, match)
        raise Refusal(429, "this actor is already sending several loads", ("retry-after", "1"))


async def _read(exchange: Exchange, match: Match) -> tuple[bytes, Fields]:
    body = await exchange.body(match.route.max_body)
    if match.route.reads != "body":
        return body, match.fields
    if len(body) > CHUNK:
        return body, await trio.to_thread.run_sync(routes.body_fields, match.route, body)
    return body, routes.body_fields(match.route, body)


def _deprecation(match: Match) -> list[Header]:
    if match.route.successor is None:
        return []
    prefix = "" if match.graph is None else f"/graphs/{quote(match.graph)}"
    link = f'<{prefix}{match.route.successor}>; rel="successor-version"'
    return [(b"deprecation", b"true"), (b"link", link.encode())]
