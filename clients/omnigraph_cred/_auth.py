"""One auth object for both httpx and requests."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Generator
from typing import Any
from urllib.parse import urljoin

import httpx
from anyio.to_thread import run_sync

from omnigraph_cred._client import Client, Credential
from omnigraph_credd.wire.errors import CredError, NotFoundError

_HEADER = "Authorization"


class Auth(httpx.Auth):
    """Asks the daemon for each request's URL. With no token for it, none is sent.

    After a 401, an OAuth token is refreshed and the request is sent once more, if its body allows.
    """

    def __init__(self, client: Client | None = None) -> None:
        self._client = client or Client()

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        if sent := self._sign(request):
            self._fence(request, is_async=False)
        if self._renew(request, (yield request), sent):
            yield request

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        if sent := await run_sync(self._sign, request):
            self._fence(request, is_async=True)
        if await run_sync(self._renew, request, (yield request), sent):
            yield request

    def __call__(self, request: Any) -> Any:
        """The interface of requests."""
        sent = self._sign(request)

        def on_response(response: Any, **options: Any) -> Any:
            request = response.request
            if response.is_redirect:
                # requests copies this request to follow it, and keeps the header on the same host,
                # where another path may well be another server.
                token = request.headers.get(_HEADER, "").removeprefix("Bearer ")
                if not self._earns(urljoin(request.url, response.headers["location"]), token):
                    request.headers.pop(_HEADER, None)
                    original.headers.pop(_HEADER, None)
                return response
            replayable = request.body is None or isinstance(request.body, bytes | str)
            if response.status_code != 401 or not replayable or _HEADER not in request.headers:
                return response
            if not self._refreshed(again := request.copy(), sent):
                return response
            response.close()
            retried = response.connection.send(again, **options)
            retried.history.append(response)
            return on_response(retried, **options) if retried.is_redirect else retried

        original = request
        if sent:
            request.register_hook("response", on_response)
        return request

    def _fence(self, request: httpx.Request, *, is_async: bool) -> None:
        """Take the token off a redirect that does not earn it.

        httpx follows redirects without asking its auth object, and keeps the header within one
        origin. The trace hook is the only one that travels with a request and sees each hop.
        """
        theirs = request.extensions.get("trace")

        def inspect(event: str, info: dict[str, Any]) -> None:
            if not event.endswith(".send_request_headers.started"):
                return
            hop = info["request"]
            target = hop.url.target.decode("latin-1")
            url = target if "://" in target[:8] else bytes(hop.url).decode("latin-1")
            kept = [pair for pair in hop.headers if pair[0].lower() != b"authorization"]
            if kept != hop.headers and url != str(request.url):
                token = request.headers.get(_HEADER, "").removeprefix("Bearer ")
                if not self._earns(url, token):
                    hop.headers = kept

        def trace(event: str, info: dict[str, Any]) -> None:
            inspect(event, info)
            if theirs:
                theirs(event, info)

        async def async_trace(event: str, info: dict[str, Any]) -> None:
            if event.endswith(".send_request_headers.started"):
                await run_sync(inspect, event, info)
            if theirs:
                await theirs(event, info)

        request.extensions = {**request.extensions, "trace": async_trace if is_async else trace}

    def _renew(
        self, request: httpx.Request, response: httpx.Response, sent: Credential | None
    ) -> bool:
        replayable = isinstance(request.stream, httpx.ByteStream) and not response.history
        return response.status_code == 401 and replayable and self._refreshed(request, sent)

    def _sign(self, request: Any, rejected: str | None = None) -> Credential | None:
        try:
            credential = self._client.get(str(request.url), rejected=rejected)
        except NotFoundError:
            return None
        if credential.token is None:
            return None
        request.headers[_HEADER] = f"Bearer {credential.token}"
        return credential

    def _refreshed(self, request: Any, sent: Credential | None) -> bool:
        if sent is None or sent.method != "oauth":
            return False
        fresh = self._sign(request, sent.token)
        return fresh is not None and fresh.token != sent.token

    def _earns(self, url: str, token: str) -> bool:
        try:
            return self._client.get(url).token == token
        except CredError:
            return False
