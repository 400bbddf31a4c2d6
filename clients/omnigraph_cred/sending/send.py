"""Sends one request with the credential that its URL earns. `_resending` has the rules for a 401
and for a redirect.

A write is sent again only after the server has said that it did not run: by a 401, or by refusing
the contract that the request named.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import httpx

from omnigraph_cred import _resending, _tls
from omnigraph_cred._credential import NO_CREDENTIAL, Credential, read_credential, without_secret
from omnigraph_cred.console.base import daemon
from omnigraph_cred.omnigraph_api.routes import ROOT_SEGMENTS
from omnigraph_cred.sending.failures import ServerError, error_body, remote_error
from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
from omnigraph_credd.conventions.network import NetworkSettings, trusting_only
from omnigraph_credd.wire import VERSION, op
from omnigraph_credd.wire.errors import CredError

_MAX_LISTED = 12
_TIMEOUT = httpx.Timeout(600, connect=15)


@contextlib.contextmanager
def send(
    original: Outgoing,
    adapter: RequestAdapter,
    show_failure: Callable[[httpx.Response, bytes], None] | None = None,
    *,
    expected: Collection[int] = (),
) -> Iterator[httpx.Response]:
    """An answer that is successful or `expected`, as a stream. Any other raises `ServerError`.

    Before that, `show_failure` is given the answer and the start of its body.
    """
    attempts = _RedirectedRequest(original, adapter)
    try:
        with attempts.to_last_answer() as answer:
            if answer.is_success or answer.status_code in (304, *expected):
                yield answer
                return
            body = error_body(answer, attempts.credential)
            if show_failure:
                show_failure(answer, body)
            failure = remote_error(answer, body, attempts.credential, attempts.missing)
    except (httpx.InvalidURL, httpx.LocalProtocolError, httpx.UnsupportedProtocol, UnicodeError):
        raise CredError(
            "usage", "the method, path or a header is not valid in HTTP", "check them"
        ) from None
    except httpx.HTTPError as error:
        raise _not_delivered(attempts.request, error) from None
    lacks_graph = set(answer.url.path.split("/")).isdisjoint(ROOT_SEGMENTS)
    if answer.status_code == 404 and not attempts.redirects and lacks_graph:
        raise _with_graph_hint(failure, adapter)
    raise failure


class _RedirectedRequest:
    """One request, through a refresh, a change of contract and any redirects."""

    def __init__(self, original: Outgoing, adapter: RequestAdapter) -> None:
        self.request = original
        self.credential = NO_CREDENTIAL
        self.missing: CredError | None = None
        """Why the request goes with no credential, if it does. The server may be an open one."""
        self.redirects = 0
        self._original = original
        self._adapter = adapter
        self._has_refreshed = False
        self._has_relearned = False

    @contextlib.contextmanager
    def to_last_answer(self) -> Iterator[httpx.Response]:
        self._carry(self._first_credential())
        is_first = True
        while True:
            with _client(httpx.URL(self.request.url), self.credential) as client:
                if is_first:
                    self._prepare(self._adapter.contract(client))
                    is_first = False
                with _stream(client, self.request, self.credential) as answer:
                    goes_again = (
                        self._refresh_after(answer)
                        or self._relearn_after(answer)
                        or self._redirect_after(answer)
                    )
                    if not goes_again:
                        yield answer
                        return

    def _refresh_after(self, answer: httpx.Response) -> bool:
        if self._has_refreshed or not _resending.wants_refresh(answer.status_code, self.credential):
            return False
        self._has_refreshed = True
        fresh = _resending.after_401(self._ask, self.request.url, self.credential, can_repeat=True)
        if fresh:
            self._carry(fresh)
        return fresh is not None

    def _relearn_after(self, answer: httpx.Response) -> bool:
        if self._has_relearned or self.redirects:
            return False
        if not self._adapter.has_changed_contract(self._original, answer):
            return False
        self._has_relearned = True
        self._prepare(self._adapter.learn_contract(answer))
        return True

    def _redirect_after(self, answer: httpx.Response) -> bool:
        if not answer.has_redirect_location or self.redirects >= _resending.MAX_REDIRECTS:
            return False
        if not _resending.is_followed(self.request.method, answer.status_code):
            return False
        self.redirects += 1
        self.request = _redirected(self.request, answer)
        self._carry(_resending.for_redirect(self._ask, self.request.url))
        return True

    def _prepare(self, contract: str | None) -> None:
        self.request = self._adapter.prepared(self._original, contract)

    def _ask(self, url: str, rejected: str | None) -> Credential:
        # The daemon is asked about the URL as httpx will send it.
        reply = daemon().call(
            op.Get,
            url=str(httpx.URL(url)),
            within_target=True,
            rejected=rejected,
            **self._adapter.target,
        )
        return read_credential(reply["credential"])

    def _first_credential(self) -> Credential | CredError:
        try:
            return self._ask(self.request.url, None)
        except CredError as error:
            if error.code != "no_credential":
                raise
            return error

    def _carry(self, found: Credential | CredError) -> None:
        if isinstance(found, Credential):
            self.credential, self.missing = found, None
            return
        is_own = httpx.URL(self.request.url).netloc == httpx.URL(self._adapter.root).netloc
        self.credential = without_secret(self._adapter.located) if is_own else NO_CREDENTIAL
        self.missing = found


def _not_delivered(request: Outgoing, error: httpx.HTTPError) -> CredError:
    url = httpx.URL(request.url)
    cause, hint = NetworkSettings(os.environ).explain(url, error)
    was_reached = not isinstance(
        error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError
    )
    if was_reached and request.method not in _resending.READS:
        hint = "it may have run; check before you repeat it"
    hint = hint or "check the server's address and certificate, and the network"
    message = f"the request to {url.scheme}://{url.netloc.decode()} failed: {cause}"
    return CredError("unavailable", message, hint)


def _is_export(url: httpx.URL) -> bool:
    return url.path.endswith("/export")


def _client(url: httpx.URL, credential: Credential) -> httpx.Client:
    return httpx.Client(
        verify=_tls.context_for(str(url), credential)
        if url.scheme == "https"
        else trusting_only(None),
        proxy=NetworkSettings(os.environ).httpx_proxy(url),
        # Uncompressed, so that memory stays flat whatever the answer expands to.
        headers={"user-agent": f"omnigraph-cred/{VERSION}", "accept-encoding": "identity"},
        timeout=_TIMEOUT,
        # A `ChunkJoiner` has to see its connection being made, so an export reuses none.
        limits=httpx.Limits(max_keepalive_connections=0 if _is_export(url) else None),
        trust_env=False,
    )


def _stream(
    client: httpx.Client, request: Outgoing, credential: Credential
) -> contextlib.AbstractContextManager[httpx.Response]:
    headers = httpx.Headers(request.headers, encoding="utf-8")
    token = _resending.token_for(request.url, credential)
    if token:
        headers["authorization"] = f"Bearer {token}"
    content = request.body() if request.body else None
    extensions = {}
    if _is_export(httpx.URL(request.url)):
        from omnigraph_cred.sending.chunks import ChunkJoiner

        extensions["trace"] = ChunkJoiner().trace
    return client.stream(
        request.method, request.url, headers=headers, content=content, extensions=extensions
    )


def _redirected(request: Outgoing, answer: httpx.Response) -> Outgoing:
    try:
        url = answer.url.join(answer.headers["location"]).copy_with(userinfo=b"")
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or not 0 < (url.port or 1) < 65536:
        raise CredError(
            "remote_error",
            "the server redirected to something that is no HTTP URL",
            "tell its operator",
        )
    same_origin = (url.scheme, url.netloc) == (answer.url.scheme, answer.url.netloc)
    # Any header that the user gave may be a secret meant for the first origin.
    headers = [
        (name, value)
        for name, value in request.headers
        if not name.lower().startswith("content-")
        and (same_origin or name.lower() in ("accept", "range"))
    ]
    method = "HEAD" if request.method == "HEAD" else "GET"
    return replace(request, method=method, url=str(url), headers=headers, body=None)


def _with_graph_hint(error: ServerError, adapter: RequestAdapter) -> ServerError:
    """For a 404 outside any graph. From 0.7 on, a server has all its routes under a graph."""
    hint = "this request named no graph; pass --graph ID"
    try:
        with send(Outgoing("GET", f"{adapter.root}/graphs"), adapter) as answer:
            ids = [str(graph["graph_id"]) for graph in json.loads(answer.read())["graphs"]]
    except (CredError, ValueError, LookupError, TypeError, RecursionError):
        ids = []
    if ids:
        more = f" and {len(ids) - _MAX_LISTED} more" if len(ids) > _MAX_LISTED else ""
        hint += f" (the server has: {', '.join(ids[:_MAX_LISTED])[:500]}{more})"
    error.hint = hint
    return error
