"""Serves a lease on loopback. Three rules hold:

1. The daemon judges each request just as it will be sent, with the lease's default place filled in.
2. A request goes to the lease's graph, whatever its path says.
3. When the lease ends, so does every request that is under way.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import trio

from omnigraph_cred.lease.authority import LeaseAuthority
from omnigraph_cred.lease.connection import LeaseConnection
from omnigraph_cred.lease.graph import LeasedGraph
from omnigraph_cred.omnigraph_api import blobs, contracts, pins, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.relay.checkpoint import read_body
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.loopback import LoopbackListener, unauthorized
from omnigraph_cred.relay.relay import Relay
from omnigraph_cred.relay.upstream import Upstream

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import IntentFields


@dataclass(slots=True)
class Tally:
    allowed: int = 0
    refused: int = 0
    writes: int = 0


class LeaseRelay:
    def __init__(self, listener: LoopbackListener, lease: LeaseConnection) -> None:
        self.tally = Tally()
        self._listener = listener
        self._lease = lease
        self._url, self._scope = lease.opened["url"], lease.opened["scope"]
        self._upstream = Upstream(lease.opened["root"], lease.credentials, self._url)
        self._relay = Relay(self._upstream)
        self.graph = LeasedGraph(self._upstream, self._url)
        self._under_way: set[trio.CancelScope] = set()
        branch = self._scope["write"] or self._scope["branch"]
        snapshot = None if branch else self._scope["snapshot"]
        self._default_place = Pin(branch=branch, snapshot=snapshot)

    async def serve(self) -> None:
        """Runs until it is cancelled. After the lease's end it only says so."""
        async with trio.open_nursery() as nursery:
            http_server, never = self._listener.http_server, trio.Event()
            nursery.start_soon(http_server.serve, self._answer, never, self._relay.contract_version)
            nursery.start_soon(self._upstream.pool.patrol)
            await self._lease.is_over.wait()
            for scope in self._under_way:
                scope.cancel()

    async def _answer(self, exchange: Exchange) -> None:
        if not self._listener.has_token(exchange):
            return await self._answer_stranger(exchange)
        judge = LeaseAuthority(self._lease, exchange.method)
        try:
            self._listener.refuse_web_pages(exchange)
            await self._while_leased(exchange, judge)
        except Refusal as refusal:
            await judge.note_refusal(refusal.status)
            raise
        finally:
            self.tally.allowed += judge.is_allowed
            self.tally.refused += not judge.is_allowed
            self.tally.writes += judge.is_write

    async def _answer_stranger(self, exchange: Exchange) -> None:
        """It is not logged, or any user of this machine could fill our disk.

        From 0.12, `omnigraph` sends a health check with no token before each request.
        """
        self._listener.refuse_web_pages(exchange)
        _, path = self._listener.enter(exchange, requests.split(exchange.target))
        health_check = requests.health_check(exchange.method, path)
        if self._lease.is_over.is_set():
            if health_check:
                return await _say_healthy(exchange)
            raise await self._lease.refusal_after_end()

        async def route(exchange: Exchange, _: RequestPath) -> None:
            if health_check is None:
                raise unauthorized("this lease wants its own token, from OMNIGRAPH_BEARER_TOKEN")
            await self._upstream.forward_public(exchange, health_check)

        return await self._relay.answer(exchange, route)

    async def _while_leased(self, exchange: Exchange, judge: LeaseAuthority) -> None:
        if not self._lease.is_over.is_set():
            with trio.CancelScope() as scope:
                self._under_way.add(scope)
                try:
                    return await self._relay.answer(
                        exchange, lambda exchange, path: self._route(exchange, path, judge)
                    )
                finally:
                    self._under_way.discard(scope)
        else:
            health_check = self._note_late_route(exchange, judge)
            if health_check and exchange.token is None:
                await judge.note_refusal(401)
                return await _say_healthy(exchange)
        refusal = await self._lease.refusal_after_end()
        refusal.forwarded, refusal.was_write = judge.is_allowed, judge.is_write
        raise refusal

    def _note_late_route(self, exchange: Exchange, judge: LeaseAuthority) -> str | None:
        """Tells `judge` the route of a request after the end, and returns a health check's."""
        with contextlib.suppress(Refusal):
            _, path = self._listener.enter(exchange, requests.split(exchange.target))
            health_check = requests.health_check(exchange.method, path)
            if health_check:
                judge.intent = {"route": f"{exchange.method} {health_check}"}
                return health_check
            contract = contracts.contract_for(None, self._upstream.contract.version)
            judge.intent = reading.of_route(requests.match(contract, exchange.method, path))
        return None

    async def _route(self, exchange: Exchange, path: RequestPath, judge: LeaseAuthority) -> None:
        _, path = self._listener.enter(exchange, path)
        health_check = requests.health_check(exchange.method, path)
        if health_check:
            judge.intent = {"route": f"{exchange.method} {health_check}", "kind": "public"}
            await judge.judge(exchange, None, [])
            return await self._upstream.forward_public(exchange, health_check)
        match = requests.match(await self._relay.contract_for(exchange), exchange.method, path)
        judge.intent = reading.of_route(match)
        if match.at_root:
            return await self._at_root(exchange, match, judge)
        if match.graph not in (None, self._scope["graph"]):
            # Whatever its body holds, the daemon will say that there is no such graph.
            await judge.judge(exchange, match.graph, [])
        if judge.intent["kind"] == "catalog" and self._scope["queries"]:
            await judge.judge(exchange, match.graph, match.route.needs({}))
            return await self._list_own_queries(exchange)
        match = await self._as_it_will_be_sent(exchange, match, judge)
        return await self._relay.forward_judged(judge, exchange, match, match.graph, self._url)

    async def _as_it_will_be_sent(
        self, exchange: Exchange, match: Match, judge: LeaseAuthority
    ) -> Match:
        """Fills in the default place, and tells `judge` what the request then is."""
        place, sent_as = self._default_place, match

        def fill_in(body: bytes) -> tuple[Match, bytes, IntentFields]:
            filled, body, read = pins.fill_default(place, sent_as, body)
            return filled, body, reading.of_request(filled, read)

        if not match.route.max_body:
            match, _, judge.intent = fill_in(b"")
            return match
        _, (match, body, judge.intent) = await read_body(exchange, match, fill_in)
        exchange.rewritten_body = body
        if self._scope["write"] and await self._may_name_blob_uri(match, body):
            judge.intent["fetches"] = True
        return match

    async def _may_name_blob_uri(self, match: Match, body: bytes) -> bool:
        if match.route.kind == "stored":
            name = str(match.in_path["name"])
            if not blobs.may_name_uri(match, body, None):
                return False
            if await self._relay.is_mutation(self._url, name) is False:
                return False
        elif not (match.route.writes and match.route.kind in ("gq", "load")):
            return False
        schema = await self.graph.properties()
        if schema and not schema.blobs:
            return False
        return await trio.to_thread.run_sync(blobs.may_name_uri, match, body, schema)

    async def _at_root(self, exchange: Exchange, match: Match, judge: LeaseAuthority) -> None:
        kind = match.route.kind
        is_listing = kind in ("listing", "discovery")
        await judge.judge(exchange, None, match.route.needs({}))
        if not is_listing:
            return await self._upstream.forward_public(exchange, match.route.path)
        name = self._scope["graph"]
        entry: dict[str, object] = {"graph_id": name, "display_name": name}
        if kind == "listing":
            state = contracts.READY_GRAPH if match.contract.is_strict else {}
            uri = self._listener.url_for(self._url, self._upstream.root)
            entry = {**state, "graph_id": name, "uri": uri}
        return await exchange.reply_json(200, {"graphs": [entry] if name else []})

    async def _list_own_queries(self, exchange: Exchange) -> None:
        answer = await self.graph.ask("/queries")
        listed = answer.list_of("queries")
        if listed is None:
            raise Refusal(502, f"the upstream did not list its queries (HTTP {answer.status})")
        names = self._scope["queries"]
        own = [entry for entry in listed if isinstance(entry, dict) and entry.get("name") in names]
        await exchange.reply_json(200, {"queries": own})


async def _say_healthy(exchange: Exchange) -> None:
    """So that the request which follows is sent, and can be told that the lease has ended."""
    await exchange.reply_json(200, {"status": "ok"})
