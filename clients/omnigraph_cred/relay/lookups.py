"""A relay's own requests to the upstream, for what only that can tell."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import trio

from omnigraph_cred.omnigraph_api import contracts
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.upstream import Upstream

REUSE_SECONDS = 5
_READ_SECONDS = 30
_WRITE_SECONDS = 60
_LONGEST_ERROR = 500


class JsonAnswer(NamedTuple):
    status: int
    fields: dict[str, Any]
    """Empty unless the body is a JSON object."""

    @property
    def error(self) -> str:
        said = self.fields.get("error")
        return said[:_LONGEST_ERROR] if isinstance(said, str) else ""

    def list_of(self, name: str) -> list[Any] | None:
        listed = self.fields.get(name)
        return listed if self.status == 200 and isinstance(listed, list) else None


class Lookups:
    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._catalogs: dict[str, tuple[float, dict[str, bool]]] = {}
        self._cannot_match_until = -math.inf

    async def ask(
        self, base: str, rest: str, caller: Permit, to_post: dict[str, str] | None = None
    ) -> JsonAnswer:
        """On behalf of `caller`. Raises a `Refusal` if the upstream does not answer."""
        contract = self._upstream.contract
        with trio.move_on_after(_WRITE_SECONDS if to_post else _READ_SECONDS):
            version = await contract.current()
            answer = await self._ask_once(base, rest, caller, to_post)
            if answer.status == 400 and contract.version != version and not to_post:
                answer = await self._ask_once(base, rest, caller, None)
            return answer
        raise Refusal(504, "the upstream did not answer in time")

    async def _ask_once(
        self, base: str, rest: str, caller: Permit, to_post: dict[str, str] | None
    ) -> JsonAnswer:
        headers = [*caller.headers, *self._upstream.contract.headers()]
        request = Outbound("GET", base, rest, headers, caller=caller)
        if to_post:
            request.method, request.is_write = "POST", True
            request.body = json.dumps(to_post).encode()
            request.headers.append((b"content-type", b"application/json"))
        status, body = await self._upstream.fetch(request)
        try:
            fields = json.loads(body)
        except (ValueError, RecursionError):
            fields = None
        return JsonAnswer(status, fields if isinstance(fields, dict) else {})

    async def listing(self, base: str, what: str, caller: Permit) -> list[Any]:
        """One of the upstream's lists. One that it will not show is empty."""
        answer = await self.ask(base, f"/{what}", caller)
        listed = [] if answer.status in (403, 404, 405) else answer.list_of(what)
        if listed is None:
            raise Refusal(502, f"the upstream did not list its {what} (HTTP {answer.status})")
        return listed

    async def is_mutation(self, base: str, name: str, caller: Permit) -> bool | None:
        """Of a stored query. None if the upstream does not list that name."""
        now = trio.current_time()
        until, catalog = self._catalogs.get(base, (-math.inf, {}))
        if now >= until:
            catalog = {
                entry["name"]: entry["mutation"]
                for entry in await self.listing(base, "queries", caller)
                if isinstance(entry, dict)
                and isinstance(entry.get("name"), str)
                and isinstance(entry.get("mutation"), bool)
            }
            self._catalogs = {url: kept for url, kept in self._catalogs.items() if now < kept[0]}
            if catalog:
                self._catalogs[base] = now + REUSE_SECONDS, catalog
        return catalog.get(name)

    async def may_match(self, contract: contracts.Contract) -> bool:
        now = trio.current_time()
        if not contract.may_have_gq_3 or now < self._cannot_match_until:
            return False
        health = b""
        with trio.move_on_after(REUSE_SECONDS):
            request = Outbound("GET", self._upstream.root, "/healthz", anonymous=True)
            _, health = await self._upstream.fetch(request)
        if contracts.mutations_may_match(health):
            return True
        self._cannot_match_until = now + REUSE_SECONDS
        return False
