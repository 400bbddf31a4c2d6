"""Serves a lease on loopback. When the lease ends, so does every request that is under way."""

from __future__ import annotations

from dataclasses import dataclass

import trio

from omnigraph_cred.lease.branch import LeasedBranch
from omnigraph_cred.lease.connection import LeaseConnection
from omnigraph_cred.lease.graph import LeasedGraph
from omnigraph_cred.lease.request import LeasedRequest
from omnigraph_cred.omnigraph_api import requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.requests import RequestPath
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.loopback import LoopbackListener, unauthorized
from omnigraph_cred.relay.relay import Relay
from omnigraph_cred.relay.route import NetworkRoute
from omnigraph_cred.relay.upstream import Upstream

WRITE_WAS_SENT = "this write was under way, and may have happened"


@dataclass(slots=True)
class Tally:
    allowed: int = 0
    refused: int = 0
    writes: int = 0
    rejected_writes: int = 0
    """Those of `writes` that the server is known to have turned down."""


class LeaseRelay:
    def __init__(
        self, listener: LoopbackListener, lease: LeaseConnection, route: NetworkRoute
    ) -> None:
        self.tally = Tally()
        self._listener = listener
        self._lease = lease
        root, url = lease.opened["root"], lease.opened["url"]
        self._upstream = Upstream(root, lease.credentials, url, route=route)
        self._relay = Relay(self._upstream)
        self.graph = LeasedGraph(self._relay, lease.opened["url"])
        write = lease.scope.write
        self.branch = LeasedBranch(write, lease, self.graph) if write else None
        self._under_way: set[trio.CancelScope] = set()

    async def serve(self) -> None:
        """Runs until it is cancelled. After the lease's end it only says so."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.serve_on, self._listener.http_server)
            nursery.start_soon(self._upstream.pool.patrol)
            await self._lease.is_over.wait()
            for scope in self._under_way:
                scope.cancel()

    async def serve_on(self, http_server: HttpServer) -> None:
        """A sandbox with a network of its own needs a second socket, at the same address."""
        http_server.limits = self._listener.http_server.limits
        await http_server.serve(self._answer, trio.Event(), self._relay.contract_version)

    def close(self) -> None:
        self._upstream.pool.close()

    async def _answer(self, exchange: Exchange) -> None:
        if not self._listener.has_token(exchange):
            return await self._answer_stranger(exchange)
        request = LeasedRequest(self._listener, self._lease, self._relay, self.graph, exchange)
        try:
            self._listener.refuse_web_pages(exchange)
            await self._while_leased(exchange, request)
        except Refusal as refusal:
            await request.note_refusal(refusal.status)
            raise
        finally:
            request.note_answer()
            self.tally.allowed += request.is_allowed
            self.tally.refused += not request.is_allowed
            self.tally.writes += request.is_write
            self.tally.rejected_writes += request.is_write and 400 <= request.exchange.status < 500

    async def _answer_stranger(self, exchange: Exchange) -> None:
        """It is not logged, or any user of this machine could fill our disk.

        From 0.12, `omnigraph` sends a health check with no token before each request.
        """
        self._listener.refuse_web_pages(exchange)
        health_check = self._health_check(exchange)
        if self._lease.is_over.is_set():
            if health_check:
                return await _say_healthy(exchange)
            raise await self._lease.refusal_after_end()

        async def route(exchange: Exchange, _: RequestPath) -> None:
            if health_check is None:
                raise unauthorized("this lease wants its own token, from OMNIGRAPH_BEARER_TOKEN")
            await self._upstream.forward_public(exchange, health_check)

        return await self._relay.answer(exchange, route)

    async def _while_leased(self, exchange: Exchange, request: LeasedRequest) -> None:
        if not self._lease.is_over.is_set():
            with trio.CancelScope() as scope:
                self._under_way.add(scope)
                try:
                    return await self._relay.answer(exchange, request.route)
                finally:
                    self._under_way.discard(scope)
        elif exchange.token is None and self._health_check(exchange):
            await request.note_refusal(401)
            return await _say_healthy(exchange)
        refusal = await self._lease.refusal_after_end()
        if request.is_write:
            refusal = Refusal(refusal.status, f"{refusal}; {WRITE_WAS_SENT}", *refusal.headers)
        refusal.forwarded, refusal.was_write = request.is_allowed, request.is_write
        raise refusal

    def _health_check(self, exchange: Exchange) -> str | None:
        path = self._listener.at_server(requests.split(exchange.target))
        return requests.health_check(exchange.method, path)


async def _say_healthy(exchange: Exchange) -> None:
    """So that the request which follows is sent, and can be told that the lease has ended."""
    await exchange.reply_json(200, {"status": "ok"})
