"""Where each request to the gate goes: through the relay, or to an answer of the gate's own."""

from __future__ import annotations

from urllib.parse import quote

from omnigraph_cred.gate.authority import GateAuthority
from omnigraph_cred.gate.judged_request import JudgedRequest
from omnigraph_cred.gate.link import DaemonLink
from omnigraph_cred.gate.own_answers import OwnAnswers
from omnigraph_cred.gate.reading_for_log import UnjudgedRequest, note_known_get, note_route
from omnigraph_cred.omnigraph_api import needs, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.relay import mcp_endpoint
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.mcp_endpoint import McpEndpoint
from omnigraph_cred.relay.relay import Relay
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import CATALOG_GRAPH, MAIN

# A policy tells only protected branches from the others.
_KINDS_OF_BRANCH = (Pin(branch=MAIN), Pin(branch="an-unprotected-branch"))


class Router:
    def __init__(self, link: DaemonLink, authority: GateAuthority, relay: Relay) -> None:
        self._link = link
        self._authority = authority
        self._relay = relay
        self._own = OwnAnswers(link, authority, relay)

    async def route(self, exchange: Exchange, path: RequestPath) -> None:
        if await self._own.without_token(exchange, path):
            return None
        if path.segments == mcp_endpoint.PATH:
            return await self._mcp(exchange)
        try:
            contract = await self._relay.contract_for(exchange)
        except Refusal:
            await self._authority.identify(exchange)
            raise
        match = requests.match(contract, exchange.method, path)
        note_route(exchange.notes, match)
        if match.route.kind == "public":
            return await self._own.openapi(exchange, match)
        await self._authority.check_expected_actor(exchange)
        if match.at_root:
            return await self._at_root(exchange, match)
        return await self._under_graph(exchange, match)

    async def _mcp(self, exchange: Exchange) -> None:
        exchange.notes.begin_mcp()
        caller = await self._authority.identify(exchange)
        await self._authority.check_expected_actor(exchange)

        async def would_allow(match: Match, needed: list[Need], _: Pin) -> bool:
            graphs = [None] if match.at_root else list(self._link.opened["graphs"])
            for graph in graphs:
                if await self._authority.would_allow(exchange, graph, *needed):
                    return True
            return False

        await McpEndpoint(
            upstream=self._relay.upstream,
            exchange=exchange,
            caller=caller,
            places=_KINDS_OF_BRANCH,
            would_allow=would_allow,
            route=self.route,
        ).answer()

    async def _under_graph(self, exchange: Exchange, match: Match) -> None:
        graphs, graph = self._link.opened["graphs"], match.graph
        if graph is None:
            if len(graphs) != 1:
                raise Refusal(404, "not found: several graphs are served, under /graphs/{id}")
            (graph,) = graphs
            exchange.notes.graph = graph
        if graph in graphs:
            url = str(graphs[graph]["url"])
        elif graph == CATALOG_GRAPH and match.contract.catalog and self._link.opened["catalog"]:
            url = self._link.opened["catalog"]
        else:
            # Which graphs exist is not for strangers to learn.
            await self._authority.identify(exchange)
            raise Refusal(404, "graph not found")
        if match.route.kind == "access":
            return await self._own.access(exchange, match, graph)
        return await self._judged(exchange, match, graph, url).run()

    async def _at_root(self, exchange: Exchange, match: Match) -> None:
        kind = match.route.kind
        if kind in ("listing", "discovery"):
            needed = match.route.needs({})
            exchange.notes.take_needs(needed)
            caller = await self._authority.judge(exchange, None, needed)
            reading.read(match)
            list_graphs = self._own.listing if kind == "listing" else self._own.discovery
            listed = await list_graphs(exchange, match, caller)
            return await exchange.reply_json(200, {"graphs": listed})
        if kind == "deployment":
            # Only the upstream can tell which schemas it changes, so it may change any.
            await self._authority.judge(exchange, None, match.route.needs({}), final=False)
            for graph in self._link.opened["graphs"]:
                await self._authority.judge(exchange, graph, needs.DEPLOY_TO_GRAPH)
        return await self._judged(exchange, match, None, self._relay.upstream.root).run()

    def _judged(
        self, exchange: Exchange, match: Match, graph: str | None, url: str
    ) -> JudgedRequest:
        return JudgedRequest(self._relay, self._authority, exchange, match, graph, url)

    async def pass_on(self, exchange: Exchange, path: RequestPath) -> None:
        """In place of `route`, for a gate whose upstream decides."""
        if await self._own.without_token(exchange, path):
            return
        if (exchange.method, path.segments) == ("GET", ("openapi.json",)):
            await self._relay.upstream.forward_public(exchange, str(path))
            return
        version = self._relay.contract_version()
        if note_known_get(exchange, path, version):
            caller = await self._authority.identify(exchange)
            self._authority.log_passing(exchange, path, caller)
            await self._relay.pass_through(exchange, str(path), caller, None)
        else:
            await self._pass_on_other(exchange, path, UnjudgedRequest(exchange, path, version))

    async def _pass_on_other(
        self, exchange: Exchange, path: RequestPath, request: UnjudgedRequest
    ) -> None:
        caller = await self._authority.identify(exchange)
        body = await request.read()
        self._authority.log_passing(exchange, path, caller)
        if request.may_write:
            graph = exchange.notes.graph
            graph_path = f"/graphs/{quote(graph)}" if graph else ""
            exchange.notes.begin_write(self._relay.upstream.root + graph_path, caller)
        try:
            await self._relay.pass_through(exchange, str(path), caller, body)
        finally:
            if exchange.is_chunked:
                await request.read_what_was_streamed()
