"""Everything that a request can go through on its way to one upstream.

Its user brings two things: a router, which picks each request's way, and an `Authority`, which
judges those that are to be judged.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from omnigraph_cred.omnigraph_api import pins, requests
from omnigraph_cred.omnigraph_api.contracts import Contract
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin, Pinned
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import MAX_LOAD
from omnigraph_cred.relay import hops
from omnigraph_cred.relay.checkpoint import Authority, Checkpoint, read_body
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.turns import OwnTurns, Turns
from omnigraph_cred.relay.upstream import Upstream

Router = Callable[[Exchange, RequestPath], Awaitable[None]]

_PASSED_METHODS = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"


class Relay:
    def __init__(self, upstream: Upstream, turns: Turns | None = None) -> None:
        self.upstream = upstream
        self._checkpoint = Checkpoint(upstream, turns or OwnTurns())

    def contract_version(self) -> str | None:
        return self.upstream.contract.version

    async def answer(self, exchange: Exchange, route: Router) -> None:
        """A request that could be read in two ways is refused before any router sees it."""
        try:
            exchange.check_headers()
            if exchange.method == "OPTIONS" and _ends_here(exchange):
                await exchange.reply(200, b"", "text/plain")
                return
            await route(exchange, requests.split(exchange.target))
        except Refusal as refusal:
            # Our own answer has to name the contract, though nothing may have asked for it yet.
            if refusal.status < 500:
                await self.upstream.contract.current()
            raise

    async def contract_for(self, exchange: Exchange) -> Contract:
        """The contract whose route table says what this request means."""
        return await self.upstream.contract.for_request(exchange.headers)

    async def fill_in(self, pin: Pin, exchange: Exchange, match: Match) -> Pinned:
        """Put `pin` into the request. A judge then reads it afresh, just as it will be sent."""
        if match.route.reads == "body":
            _, pinned = await read_body(exchange, match, lambda body: pins.apply(pin, match, body))
            exchange.rewritten_body = pinned.body
        else:
            pinned = pins.apply(pin, match, b"")
        if match.route.writes and pin.snapshot:
            # It passed as a dry run, and a server from before dry runs would do the real thing.
            await self.upstream.contract.confirm(match.contract)
        return pinned

    async def is_mutation(self, base: str, name: str) -> bool | None:
        """Whether a stored query writes. None if the upstream does not list it."""
        return await self._checkpoint.catalogs.is_mutation(base, name, Permit())

    async def forward_judged(
        self, authority: Authority, exchange: Exchange, match: Match, graph: str | None, base: str
    ) -> None:
        """`base` is the URL at the upstream that the route lies under."""
        await self._checkpoint.run(authority, exchange, match, graph, base)

    async def forward_unjudged(self, exchange: Exchange, base: str, rest: str) -> None:
        body = await exchange.body(MAX_LOAD)
        request = _unjudged(exchange, base, rest)
        request.body = body
        await self.upstream.forward(exchange, request)

    async def pass_through(self, exchange: Exchange, target: str, caller: Permit) -> None:
        """As `caller`, with a body of any size, which is sent on as it arrives."""
        request = _unjudged(exchange, self.upstream.root, target)
        request.caller = caller
        request.headers += caller.headers
        if exchange.declared_size or exchange.is_chunked:
            await self.upstream.forward_streaming(exchange, request)
        else:
            await self.upstream.forward(exchange, request)


def _ends_here(exchange: Exchange) -> bool:
    """Whether an `OPTIONS` asks about us, as a health check may. If not, it loses a hop."""
    onward = hops.one_hop_less(exchange.headers)
    if onward is None or exchange.target == b"*":
        return True
    exchange.headers = onward
    return False


def _unjudged(exchange: Exchange, base: str, rest: str) -> Outbound:
    method = exchange.method
    if method in ("TRACE", "CONNECT"):  # TRACE would echo the real token.
        raise Refusal(405, "method not allowed", ("allow", _PASSED_METHODS))
    is_write = method not in ("GET", "HEAD")
    return Outbound(method, base, rest, exchange.headers_to_forward(), is_write=is_write)
