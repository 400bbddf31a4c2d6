"""The lease's own requests to its graph. They are not the agent's, so nobody judges them."""

from __future__ import annotations

import math
from typing import Any
from urllib.parse import quote, urlencode

import trio

from omnigraph_cred.omnigraph_api import blobs, contracts
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.history import UNPUBLISHED_LISTINGS, Commit, History
from omnigraph_cred.relay.lookups import REUSE_SECONDS, JsonAnswer
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.relay.relay import Relay
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire.errors import CredError


class LeasedGraph:
    def __init__(self, relay: Relay, url: str) -> None:
        self._relay = relay
        self.url = url
        self._properties: tuple[float, blobs.Properties | None] = (-math.inf, None)

    def has_route(self, path: str, taking: str = "") -> bool:
        """By the server's contract, as last seen."""
        return contracts.has_route(self._relay.contract_version(), path, taking)

    async def ask(self, rest: str, to_post: dict[str, str] | None = None) -> JsonAnswer:
        return await self._relay.lookups.ask(self.url, rest, Permit(), to_post)

    async def properties(self) -> blobs.Properties | None:
        """None if the server will not show its schema."""
        until, properties = self._properties
        if trio.current_time() >= until:
            source = (await self.ask("/schema")).fields.get("schema_source")
            try:
                properties = blobs.properties_in(source) if isinstance(source, str) else None
            except Refusal:
                properties = None
            self._properties = trio.current_time() + REUSE_SECONDS, properties
        return properties

    async def make_branch(self, name: str, source: str | None, snapshot: str | None) -> bool:
        """Returns whether it was missing. Raises `CredError`."""
        try:
            if name in (await self._branches() or []):
                return False
            answer = await self.ask("/branches", {"name": name, **self._start(source, snapshot)})
            if answer.status == 409 and await self._exists_after_all(name, answer):
                return False
        except Refusal as refusal:
            message = f"cannot make the branch '{name}': {refusal}"
            raise CredError("unavailable", message, "check the server and the network") from None
        if not 200 <= answer.status < 300:
            said = f": {answer.error}" if answer.error else ""
            raise CredError(
                "remote_error",
                f"cannot make the branch '{name}': the server answered {answer.status}{said}",
                "check the name, the graph and your own rights on it, or name a branch that exists",
            )
        return True

    async def has_branch(self, name: str) -> bool:
        """Raises if the server is in trouble, since the answer decides what is read."""
        answer = await self.ask("/branches")
        listed = answer.list_of("branches")
        if listed is not None:
            return name in listed
        if answer.status == 403:
            # The user may still read this one. For one that is missing, 0.8.0 answers 500.
            answer = await self.ask(f"/commits?branch={quote(name, safe='')}")
            if "not found" in answer.error:
                return False
        if answer.status == 429 or answer.status >= 500:
            raise Refusal(502, f"the server answered {answer.status}")
        return answer.list_of("commits") is not None

    async def _branches(self) -> list[Any] | None:
        return (await self.ask("/branches")).list_of("branches")

    async def _exists_after_all(self, name: str, conflict: JsonAnswer) -> bool:
        """Someone may have been quicker. But a snapshot that is no start also gets 409."""
        listed = await self._branches()
        return f"'{name}' already exists" in conflict.error if listed is None else name in listed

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

    async def history(self, branch: str, **more: str) -> History | None:
        """None if the server does not list it."""
        query = urlencode({"branch": branch, **more}, quote_via=quote)
        try:
            listed = (await self.ask(f"/commits?{query}")).list_of("commits")
        except Refusal:
            return None
        return None if listed is None else History(listed)

    async def unpublished_on(self, branch: str) -> list[Commit]:
        """Those that were written `as commit` or `as unattached branch`. No history has them."""
        commits = []
        if self.has_route("/commits", taking="listing"):
            for listing in UNPUBLISHED_LISTINGS:
                commits += (await self.history(branch, listing=listing) or History()).commits
        return sorted(commits, key=lambda commit: commit.created_at, reverse=True)
