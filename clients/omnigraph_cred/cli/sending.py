"""Sends one request with the credential that its URL earns. Two rules hold:

1. Every URL, a redirect's too, is put to the daemon. No credential is carried along.
2. A write is sent again only after the server has said that it did not run: by a 401, or by
   refusing the contract that the request named.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import replace

import httpx

from omnigraph_cred import _tls
from omnigraph_cred.cli.base import daemon
from omnigraph_cred.cli.destination import Destination, Outgoing, prepared
from omnigraph_cred.cli.failures import remote_error
from omnigraph_cred.stock.routes import ROOT_SEGMENTS
from omnigraph_credd.wire import VERSION
from omnigraph_credd.wire.errors import CredError, NotFoundError, RefusedError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.network import cause_of, proxy_for, tls_context

_MAX_REDIRECTS = 5
_MAX_LISTED = 12
_TIMEOUT = httpx.Timeout(600, connect=15)
_READS = ("GET", "HEAD")


@contextlib.contextmanager
def send(original: Outgoing, destination: Destination) -> Iterator[httpx.Response]:
    """The successful answer, as a stream. Any other raises `remote_error`."""
    request, redirects, rejected = original, 0, None
    is_prepared = has_relearned = False
    try:
        while True:
            url = httpx.URL(request.url)
            credential, missing = _credential(url, destination, rejected, lenient=redirects > 0)
            with _client(url, credential) as client:
                if not is_prepared:
                    request = prepared(original, destination, destination.contract(client))
                    is_prepared = True
                with _stream(client, request, credential) as answer:
                    status = answer.status_code
                    may_relearn = not (has_relearned or redirects)
                    if status == 401 and credential.get("method") == "oauth" and not rejected:
                        rejected = credential["token"]
                    elif may_relearn and destination.has_changed_contract(original, answer):
                        request = prepared(
                            original, destination, destination.learn_contract(answer)
                        )
                        has_relearned = True
                    elif _is_followed(request, answer) and redirects < _MAX_REDIRECTS:
                        redirects, request = redirects + 1, _redirected(request, answer)
                    elif answer.is_success or status == 304:
                        yield answer
                        return
                    else:
                        failure = remote_error(answer, credential, missing)
                        break
    except (httpx.InvalidURL, httpx.LocalProtocolError, httpx.UnsupportedProtocol, UnicodeError):
        raise CredError(
            "usage", "the method, path or a header is not valid in HTTP", "check them"
        ) from None
    except httpx.HTTPError as error:
        reached = not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
        raise CredError(
            "unavailable",
            f"the request to {url.scheme}://{url.netloc.decode()} failed: {cause_of(error)}",
            "it may have run; check before you repeat it"
            if reached and request.method not in _READS
            else "check the server's address and certificate, and the network",
        ) from None
    lacks_graph = set(url.path.split("/")).isdisjoint(ROOT_SEGMENTS)
    if status == 404 and not redirects and lacks_graph:
        raise _with_graph_hint(failure, destination)
    raise failure


def _is_followed(request: Outgoing, answer: httpx.Response) -> bool:
    return answer.has_redirect_location and (request.method in _READS or answer.status_code == 303)


def _credential(
    url: httpx.URL, destination: Destination, rejected: str | None, *, lenient: bool
) -> tuple[Message, CredError | None]:
    """With no credential the request still goes out: the server may be an open one."""
    try:
        reply = daemon().call(
            "get", url=str(url), within_target=True, rejected=rejected, **destination.target
        )
    except (NotFoundError, RefusedError) as error:
        if not lenient and error.code != "no_credential":
            raise
        is_own = url.netloc == httpx.URL(destination.root).netloc
        return _tls.trust_of(destination.place) if is_own else {}, error
    return reply["credential"], None


def _client(url: httpx.URL, credential: Message) -> httpx.Client:
    return httpx.Client(
        verify=_tls.context_for(credential) if url.scheme == "https" else tls_context(None),
        proxy=proxy_for(url.scheme, url.host, os.environ),
        # Uncompressed, so that memory stays flat whatever the answer expands to.
        headers={"user-agent": f"omnigraph-cred/{VERSION}", "accept-encoding": "identity"},
        timeout=_TIMEOUT,
        trust_env=False,
    )


def _stream(
    client: httpx.Client, request: Outgoing, credential: Message
) -> contextlib.AbstractContextManager[httpx.Response]:
    headers = httpx.Headers(request.headers, encoding="utf-8")
    if token := credential.get("token"):
        headers["authorization"] = f"Bearer {token}"
    content = request.body() if request.body else None
    return client.stream(request.method, request.url, headers=headers, content=content)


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


def _with_graph_hint(error: CredError, destination: Destination) -> CredError:
    """For a 404 outside any graph. From 0.7 on, a server has all its routes under a graph."""
    hint = "this request named no graph; pass --graph ID"
    try:
        with send(Outgoing("GET", f"{destination.root}/graphs"), destination) as answer:
            ids = [str(graph["graph_id"]) for graph in json.loads(answer.read())["graphs"]]
    except (CredError, ValueError, LookupError, TypeError, RecursionError):
        ids = []
    if ids:
        more = f" and {len(ids) - _MAX_LISTED} more" if len(ids) > _MAX_LISTED else ""
        hint += f" (the server has: {', '.join(ids[:_MAX_LISTED])[:500]}{more})"
    return CredError(error.code, error.message, hint)
