"""The lease's own requests to its graph. They are not the agent's, so nobody judges them."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple
from urllib.parse import quote

import trio

from omnigraph_cred.omnigraph_api import blobs, contracts
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.catalog import CATALOG_SECONDS
from omnigraph_cred.relay.outbound import Outbound
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.wire.errors import CredError

_SECONDS = 60
_LONGEST_ERROR = 500
_MICROSECONDS = 1_000_000
_LAST_DATE = 253402300799 * _MICROSECONDS


class Commit(NamedTuple):
    id: str | None
    time: str | None
    actor: str | None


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


class LeasedGraph:
    def __init__(self, upstream: Upstream, url: str) -> None:
        self._upstream = upstream
        self._url = url
        self._properties: tuple[float, blobs.Properties | None] = (-math.inf, None)

    def has_route(self, path: str, taking: str = "") -> bool:
        """By the server's contract, as last seen."""
        contract = contracts.CONTRACTS.get(self._upstream.contract.version, contracts.NEWEST)
        routes = contract.graph.routes
        return any(route.path == path and taking in (*route.takes, "") for route in routes)

    async def ask(self, rest: str, to_post: dict[str, str] | None = None) -> JsonAnswer:
        """Raises a `Refusal` if the server does not answer."""
        with trio.move_on_after(_SECONDS):
            await self._upstream.contract.current()
            request = Outbound("GET", self._url, rest, self._upstream.contract.headers())
            if to_post is not None:
                request.method, request.is_write = "POST", True
                request.body = json.dumps(to_post).encode()
                request.headers.append((b"content-type", b"application/json"))
            status, body = await self._upstream.fetch(request)
            try:
                fields = json.loads(body)
            except (ValueError, RecursionError):
                fields = None
            return JsonAnswer(status, fields if isinstance(fields, dict) else {})
        raise Refusal(504, "the upstream did not answer in time")

    async def properties(self) -> blobs.Properties | None:
        """None if the server will not show its schema."""
        until, properties = self._properties
        if trio.current_time() >= until:
            source = (await self.ask("/schema")).fields.get("schema_source")
            try:
                properties = blobs.properties_in(source) if isinstance(source, str) else None
            except Refusal:
                properties = None
            self._properties = trio.current_time() + CATALOG_SECONDS, properties
        return properties

    async def make_branch(self, name: str, source: str | None, snapshot: str | None) -> bool:
        """Returns whether it was missing. Raises `CredError`."""
        try:
            listed = (await self.ask("/branches")).list_of("branches") or []
            if name in listed:
                return False
            answer = await self.ask("/branches", {"name": name, **self._start(source, snapshot)})
        except Refusal as refusal:
            message = f"cannot make the branch '{name}': {refusal}"
            raise CredError("unavailable", message, "check the server and the network") from None
        if answer.status == 409:
            return False  # Someone else was quicker, or we may not list branches.
        if not 200 <= answer.status < 300:
            said = f": {answer.error}" if answer.error else ""
            raise CredError(
                "remote_error",
                f"cannot make the branch '{name}': the server answered {answer.status}{said}",
                "check the name, the graph and your own rights on it, or name a branch that exists",
            )
        return True

    def _start(self, source: str | None, snapshot: str | None) -> dict[str, str]:
        if snapshot is None:
            return {"from": source or MAIN}
        if not self.has_route("/branches", taking="from_commit"):
            # It would ignore that field, and start the branch from main.
            raise CredError(
                "usage",
                "before 0.14, a server cannot start a branch from a snapshot",
                "start it from a branch, with --branch, or give --write a branch that exists",
            )
        return {"from_commit": snapshot}

    async def commits_on(self, branch: str) -> list[Commit] | None:
        """Newest first, less those that it inherited. None if the server does not list them."""
        try:
            answer = await self.ask(f"/commits?branch={quote(branch, safe='')}")
        except Refusal:
            return None
        listed = answer.list_of("commits")
        if listed is None:
            return None
        entries = [entry for entry in listed if isinstance(entry, dict)]
        own = [entry for entry in entries if _branch_of(entry, branch) == branch]
        return [_commit_in(entry) for entry in sorted(own, key=_created_at, reverse=True)]


def _branch_of(entry: dict[str, Any], otherwise: str) -> object:
    """The field has had two names. It is null for a commit on main."""
    return entry.get("graph_branch", entry.get("manifest_branch", otherwise)) or MAIN


def _created_at(entry: dict[str, Any]) -> int:
    """In microseconds. Zero if it is no date."""
    created = entry.get("created_at")
    return created if isinstance(created, int) and 0 < created <= _LAST_DATE else 0


def _commit_in(entry: dict[str, Any]) -> Commit:
    def text(name: str) -> str | None:
        value = entry.get(name)
        return value if isinstance(value, str) else None

    created = _created_at(entry)
    time = timestamp(created / _MICROSECONDS) if created else None
    return Commit(text("graph_commit_id"), time, text("actor_id"))
