"""Which stored queries are mutations, and whether they may match. Only the upstream can tell."""

from __future__ import annotations

import math

import trio

from omnigraph_cred.omnigraph_api import contracts
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.upstream import Upstream

CATALOG_SECONDS = 5


class Catalogs:
    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._by_url: dict[str, tuple[float, dict[str, bool]]] = {}
        self._cannot_match_until = -math.inf

    async def is_mutation(self, graph_url: str, name: str, caller: Permit) -> bool | None:
        """None if the upstream does not list that name."""
        now = trio.current_time()
        until, catalog = self._by_url.get(graph_url, (-math.inf, {}))
        if now >= until:
            catalog = await self._fetch(graph_url, caller)
            self._by_url = {url: kept for url, kept in self._by_url.items() if now < kept[0]}
            if catalog:
                self._by_url[graph_url] = now + CATALOG_SECONDS, catalog
        return catalog.get(name)

    async def may_match(self, contract: contracts.Contract) -> bool:
        now = trio.current_time()
        if not contract.may_have_gq_3 or now < self._cannot_match_until:
            return False
        health = b""
        with trio.move_on_after(CATALOG_SECONDS):
            request = Outbound("GET", self._upstream.root, "/healthz", anonymous=True)
            _, health = await self._upstream.fetch(request)
        if contracts.mutations_may_match(health):
            return True
        self._cannot_match_until = now + CATALOG_SECONDS
        return False

    async def _fetch(self, graph_url: str, caller: Permit) -> dict[str, bool]:
        return {
            entry["name"]: entry["mutation"]
            for entry in await self._upstream.look_up(graph_url, "queries", caller)
            if isinstance(entry, dict)
            and isinstance(entry.get("name"), str)
            and isinstance(entry.get("mutation"), bool)
        }
