"""Requests to a lease's graph, with the lease's stand-in token."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

import msgspec

from omnigraph_cred._credential import Credential
from omnigraph_cred.mcp import results
from omnigraph_cred.mcp.results import ToolError
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.outbound import Outbound
from omnigraph_cred.relay.upstream import AnswerTooLarge, Upstream

_LARGEST_ANSWER = 64 << 20


class GraphRequest(NamedTuple):
    path: str
    body: Mapping[str, object] | None = None
    """With one, it is a POST."""
    is_write: bool = False


class LentGraph:
    def __init__(self, url: str, token: str) -> None:
        parts = urlsplit(url)
        self._url, self._root = url, f"{parts.scheme}://{parts.netloc}"
        lent = Credential(
            server=None, endpoint=self._root, method="bearer", source="lease", token=token
        )
        self._upstream = Upstream(self._root, CredentialCache.of(lent, url), url)

    def close(self) -> None:
        self._upstream.pool.close()

    async def description(self) -> tuple[int, bytes]:
        """What the lease says of itself."""
        return await self._ask_once(self._root, GraphRequest("/lease"))

    async def ask(self, request: GraphRequest) -> tuple[int, bytes]:
        """The answer's status and body. A write that may have run is never sent again."""
        contract = self._upstream.contract
        version = await contract.current()
        status, body = await self._ask_once(self._url, request)
        if status == 400 and contract.version != version and not request.is_write:
            return await self._ask_once(self._url, request)
        if status == 404 and request.path == "/load" and version is None:
            return await self._ask_once(self._url, request._replace(path="/ingest"))  # As in 0.6.
        return status, body

    async def _ask_once(self, base: str, request: GraphRequest) -> tuple[int, bytes]:
        headers = self._upstream.contract.headers()
        outbound = Outbound("GET", base, request.path, headers, is_write=request.is_write)
        if request.body is not None:
            outbound.method, outbound.body = "POST", msgspec.json.encode(request.body)
            headers.append((b"content-type", b"application/json"))
        try:
            return await self._upstream.fetch(outbound, _LARGEST_ANSWER)
        except AnswerTooLarge:
            size = f"The result is over {_LARGEST_ANSWER >> 20} MiB, so none of it is shown."
            raise ToolError(f"{size} {results.ASK_FOR_FEWER}") from None
        except Refusal:
            words = "The lease did not answer, so it has probably ended. Tell the person."
            may_have_run = request.is_write and outbound.was_sent
            raise ToolError(f"{words} {results.MAY_HAVE_RUN}" if may_have_run else words) from None
