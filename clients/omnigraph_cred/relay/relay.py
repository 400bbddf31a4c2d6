"""The steps that a request can take on its way to one upstream.

A router picks each request's steps. One that judges takes them in this order, and each only once:
`receive`, `Relay.complete`, its own judgement of the needs, and `Relay.forward`. So what it judged
is what is sent.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace
from urllib.parse import quote

from omnigraph_cred.omnigraph_api import needs, reading, requests
from omnigraph_cred.omnigraph_api.contracts import Contract
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.relay import hops
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.lookups import Lookups
from omnigraph_cred.relay.mcp_endpoint import ToolCall
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.upstream import Upstream

_PASSED_METHODS = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"

Parse = Callable[[Match, bytes], ParsedRequest]
"""Reads a request. It may change the request too, as by filling in a pin."""


async def receive(exchange: Exchange, match: Match, parse: Parse = reading.parse) -> ParsedRequest:
    if not match.route.max_body:
        exchange.refuse_a_body()
        return parse(match, b"")
    return await parsed(exchange, match, await exchange.body(match.route.max_body), parse)


async def parsed(
    exchange: Exchange, match: Match, body: bytes, parse: Parse = reading.parse
) -> ParsedRequest:
    size = len(body) if match.route.reads == "body" else 0
    return await exchange.limits.parsers.run(exchange.notes.actor, size, lambda: parse(match, body))


async def _as_ourselves(_: ParsedRequest) -> Permit:
    return Permit()


class Relay:
    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self.lookups = Lookups(upstream)

    def contract_version(self) -> str | None:
        return self.upstream.contract.version

    async def answer(
        self, exchange: Exchange, route: Callable[[Exchange, RequestPath], Awaitable[None]]
    ) -> None:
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

    async def complete(
        self,
        request: ParsedRequest,
        base: str,
        permit_for: Callable[[ParsedRequest], Awaitable[Permit]] = _as_ourselves,
    ) -> ParsedRequest:
        """Adds the needs that only the upstream can tell. It is asked only after `permit_for`."""
        match, read = request.match, request.read
        if match.route.kind == "stored":
            return await self._with_stored_query(request, base, await permit_for(request))
        if match.route.kind == "load" and self._may_fork(request):
            fork, permit = needs.fork(read.fields), await permit_for(request)
            if fork.target not in await self.lookups.listing(base, "branches", permit):
                return request._replace(read=read._replace(needs=[*read.needs, fork]))
        elif match.route.writes and not read.is_write:
            # A server from before dry runs would ignore that field, and do the real thing.
            await permit_for(request)
            await self.upstream.contract.confirm(match.contract)
        return request

    def _may_fork(self, load: ParsedRequest) -> bool:
        """Only the oldest releases create a branch without being told where to start it."""
        has_contract = load.match.contract.is_strict and self.upstream.contract.version
        return not has_contract or "from" in load.read.fields

    async def _with_stored_query(
        self, request: ParsedRequest, base: str, permit: Permit
    ) -> ParsedRequest:
        """Adds what a stored query itself needs. One that is not listed may read or change."""
        match, read = request.match, request.read
        mutates = await self.lookups.is_mutation(base, str(match.in_path["name"]), permit)
        # Only a gate's caller can be allowed to change a branch, and yet not to read it.
        may_match = bool(mutates and permit.kind) and await self.lookups.may_match(match.contract)
        own_needs = needs.of_stored_query(mutates, may_match=may_match)(read.fields)
        read = read._replace(needs=read.needs + own_needs, is_write=mutates is not False)
        return request._replace(read=read, is_unlisted=mutates is None)

    async def forward(
        self, exchange: Exchange, request: ParsedRequest, base: str, permit: Permit
    ) -> None:
        """`base` is the URL at the upstream that the route lies under."""
        match, is_write = request.match, request.read.is_write
        headers = exchange.headers_to_forward() + permit.headers
        outbound = Outbound(
            exchange.method, base, match.rest, headers, request.body, is_write, caller=permit
        )
        if isinstance(exchange, ToolCall):
            root = self.upstream.root
            message = exchange.as_judged(request, base, root)
            outbound = replace(outbound, method="POST", base=root, rest="/mcp", body=message)
        await self.upstream.forward(exchange, outbound, _deprecation(match))

    async def forward_unjudged(self, exchange: Exchange, base: str, rest: str, body: bytes) -> None:
        request = unjudged(exchange, base, rest)
        request.body = body
        await self.upstream.forward(exchange, request)

    async def pass_through(
        self, exchange: Exchange, target: str, caller: Permit, body: bytes | None
    ) -> None:
        """As `caller`. Unless the `body` is at hand, it has any size and is sent on as it comes."""
        request = unjudged(exchange, self.upstream.root, target)
        request.caller = caller
        request.headers += caller.headers
        if body is None:
            return await self.upstream.forward_streaming(exchange, request)
        request.body = body
        return await self.upstream.forward(exchange, request)


def _deprecation(match: Match) -> list[Header]:
    if match.route.successor is None:
        return []
    prefix = "" if match.graph is None else f"/graphs/{quote(match.graph)}"
    link = f'<{prefix}{match.route.successor}>; rel="successor-version"'
    return [(b"deprecation", b"true"), (b"link", link.encode())]


def _ends_here(exchange: Exchange) -> bool:
    """Whether an `OPTIONS` asks about us, as a health check may. If not, it loses a hop."""
    onward = hops.one_hop_less(exchange.headers)
    if onward is None or exchange.target == b"*":
        return True
    exchange.headers = onward
    return False


def unjudged(exchange: Exchange, base: str, rest: str) -> Outbound:
    method = exchange.method
    if method in ("TRACE", "CONNECT"):  # TRACE would echo the real token.
        raise Refusal(405, "method not allowed", ("allow", _PASSED_METHODS))
    is_write = method not in ("GET", "HEAD")
    return Outbound(method, base, rest, exchange.headers_to_forward(), is_write=is_write)
