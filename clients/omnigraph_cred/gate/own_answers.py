"""The gate answers for itself wherever the upstream's answer would be about the gate's own token,
or about graphs that are not served.
"""

from __future__ import annotations

import contextlib
import json
from urllib.parse import quote

from omnigraph_cred.gate.authority import METADATA_PATH, GateAuthority, origin_of
from omnigraph_cred.gate.link import DaemonLink, away
from omnigraph_cred.omnigraph_api import contracts, needs, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.relay import logs, mcp_endpoint
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.relay import Relay


class OwnAnswers:
    def __init__(self, link: DaemonLink, authority: GateAuthority, relay: Relay) -> None:
        self._link = link
        self._authority = authority
        self._upstream = relay.upstream
        self._lookups = relay.lookups

    async def without_token(self, exchange: Exchange, path: RequestPath) -> bool:
        """Whether the request is one that anyone may make, and has been answered."""
        logs.check_writable()
        if not self._link.is_up:
            raise away()
        if path.segments[:2] == METADATA_PATH and self._link.opened["issuers"]:
            await self._describe(exchange, path.segments[2:])
            return True
        health_check = requests.health_check(exchange.method, path)
        if health_check:
            await self._upstream.forward_public(exchange, health_check)
        return health_check is not None

    async def listing(self, exchange: Exchange, match: Match, caller: Permit) -> list[object]:
        graphs = sorted(self._link.opened["graphs"])
        states = await self._states(graphs, caller) if match.contract.is_strict else {}
        origin = origin_of(exchange)
        return [
            {**states.get(name, {}), "graph_id": name, "uri": f"{origin}/graphs/{quote(name)}"}
            for name in graphs
        ]

    async def _states(self, graphs: list[str], caller: Permit) -> dict[str, dict[str, object]]:
        """Each graph's state at the upstream. One that it does not show us counts as ready."""
        try:
            entries = await self._lookups.listing(self._upstream.root, "graphs", caller)
        except Refusal:
            return dict.fromkeys(graphs, contracts.BLOCKED_GRAPH)
        shown = {str(entry.get("graph_id")): entry for entry in entries if isinstance(entry, dict)}
        return {name: contracts.READY_GRAPH | shown.get(name, {}) for name in graphs}

    async def discovery(self, exchange: Exchange, match: Match, caller: Permit) -> list[object]:
        if caller.kind != "oidc":
            raise Refusal(403, "discovery is for a signed-in identity; use GET /graphs")
        graphs = sorted(self._link.opened["graphs"])
        return [{"graph_id": name, "display_name": name} for name in graphs]

    async def access(self, exchange: Exchange, match: Match, graph: str) -> None:
        caller = await self._authority.identify(exchange)
        exchange.refuse_a_body()
        fields = reading.read(match).fields
        answer: dict[str, object] = {"actor_id": caller.actor, "graph_id": graph, **fields}
        for key, questions in needs.access_questions(fields).items():
            answer[key] = [
                need.action
                for need in questions
                if await self._authority.would_allow(exchange, graph, need)
            ]
        await exchange.reply_json(200, answer)

    async def openapi(self, exchange: Exchange, match: Match) -> None:
        if self._link.opened["open"]:
            request = Outbound("GET", self._upstream.root, match.rest, anonymous=True)
            status, body = await self._upstream.fetch(request)
            if status == 200:
                return await exchange.reply_json(200, _without_security(body))
        return await self._upstream.forward_public(exchange, match.rest)

    async def _describe(self, exchange: Exchange, path: tuple[str, ...]) -> None:
        """RFC 9728, for the gate itself, for one graph's URL, or for `/mcp`."""
        is_graph = len(path) == 2 and path[0] == "graphs"
        if not (is_graph or path in ((), mcp_endpoint.PATH)):
            raise Refusal(404, "not found")
        if exchange.method != "GET":
            raise Refusal(405, "method not allowed", ("allow", "GET"))
        metadata: dict[str, object] = {
            "resource": "/".join((origin_of(exchange), *path)),
            "authorization_servers": self._link.opened["issuers"],
            "bearer_methods_supported": ["header"],
        }
        if "client_ids" in self._link.opened:
            metadata["omnigraph_client_ids"] = self._link.opened["client_ids"]
        await exchange.reply_json(200, metadata, [("cache-control", "no-store")])


def _without_security(body: bytes) -> object:
    with contextlib.suppress(ValueError, AttributeError, TypeError, RecursionError):
        document = json.loads(body)
        document.pop("security", None)
        document.get("components", {}).pop("securitySchemes", None)
        for methods in document.get("paths", {}).values():
            for operation in methods.values():
                if isinstance(operation, dict):
                    operation.pop("security", None)
        return document
    raise Refusal(502, "the upstream's OpenAPI document is not valid")
