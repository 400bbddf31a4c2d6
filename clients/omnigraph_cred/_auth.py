"""One auth object for both httpx and requests."""

from __future__ import annotations

import functools
from collections.abc import AsyncGenerator, Generator
from typing import Any
from urllib.parse import urljoin

import httpx
from anyio.to_thread import run_sync

from omnigraph_cred import _resending
from omnigraph_cred._client import Client
from omnigraph_cred._credential import Credential
from omnigraph_credd.wire.errors import NotFoundError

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
        sent = self._sign(request)
        if sent:
            self._fence(request, is_async=False)
        response = yield request
        if self._renew(request, response, sent):
            yield request

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        sent = await run_sync(self._sign, request)
        if sent:
            self._fence(request, is_async=True)
        response = yield request
        if await run_sync(self._renew, request, response, sent):
            yield request

    def __call__(self, request: Any) -> Any:
        """The interface of requests."""
        sent = self._sign(request)
        if sent:
            # A response holds its request's hooks, and a closure would keep it from being pickled.
            request.register_hook("response", functools.partial(self._on_response, request, sent))
        return request

    def _on_response(self, original: Any, sent: Credential, response: Any, **options: Any) -> Any:
        request = response.request
        if response.is_redirect:
            # requests copies this request to follow it, and keeps the header on the same host,
            # where another path may well be another server.
            next_url = urljoin(request.url, response.headers["location"])
            if not _resending.may_keep_token(self._ask, next_url, _token_in(request)):
                request.headers.pop(_HEADER, None)
                original.headers.pop(_HEADER, None)
            return response
        if _HEADER not in request.headers:
            return response
        again = request.copy()
        can_repeat = request.body is None or isinstance(request.body, bytes | str)
        if not self._sign_again(again, response.status_code, sent, can_repeat):
            return response
        response.close()
        retried = response.connection.send(again, **options)
        retried.history.append(response)
        if retried.is_redirect:
            return self._on_response(original, sent, retried, **options)
        return retried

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
                if not _resending.may_keep_token(self._ask, url, _token_in(request)):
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
        if response.history:
            return False  # The 401 is another URL's.
        can_repeat = isinstance(request.stream, httpx.ByteStream)
        return self._sign_again(request, response.status_code, sent, can_repeat)

    def _ask(self, url: str, rejected: str | None) -> Credential:
        return self._client.get(url, rejected=rejected)

    def _sign(self, request: Any) -> Credential | None:
        try:
            credential = self._ask(str(request.url), None)
        except NotFoundError:
            return None
        if credential.token is None:
            return None
        request.headers[_HEADER] = f"Bearer {_resending.token_for(str(request.url), credential)}"
        return credential

    def _sign_again(
        self, request: Any, status: int, sent: Credential | None, can_repeat: bool
    ) -> bool:
        """Whether the request now has a fresh token, and is to be sent once more."""
        if sent is None or not _resending.wants_refresh(status, sent):
            return False
        fresh = _resending.after_401(self._ask, str(request.url), sent, can_repeat=can_repeat)
        if fresh:
            request.headers[_HEADER] = f"Bearer {_resending.token_for(str(request.url), fresh)}"
        return fresh is not None


def _token_in(request: Any) -> str:
    return str(request.headers.get(_HEADER, "")).removeprefix("Bearer ")
