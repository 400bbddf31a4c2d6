"""The router for `--upstream-decides`: it asks who is calling, and leaves the rest to the upstream.

It reads no route and no body, so it serves any release.
"""

from __future__ import annotations

from omnigraph_cred.gate.judge import Judge
from omnigraph_cred.gate.link import Link
from omnigraph_cred.gate.own_answers import OwnAnswers
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.relay import Relay
from omnigraph_cred.stock.requests import RequestPath


class PassingRouter:
    def __init__(self, link: Link, judge: Judge, relay: Relay) -> None:
        self._judge = judge
        self._relay = relay
        self._own = OwnAnswers(link, judge, relay.upstream)

    async def route(self, exchange: Exchange, path: RequestPath) -> None:
        if await self._own.without_token(exchange, path):
            return
        if (exchange.method, path.segments) == ("GET", ("openapi.json",)):
            await self._relay.upstream.forward_public(exchange, str(path))
            return
        caller = await self._judge.let_pass(exchange, path)
        await self._relay.pass_through(exchange, str(path), caller)
