"""Sends one request with the credential that its URL earns. Two rules hold:

1. Every URL, a redirect's too, is put to the daemon. No credential is carried along.
2. A write is sent again only after a 401, by which the server said that it did not run.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import httpx

from omnigraph_cred import _tls
from omnigraph_cred.cli.base import daemon
from omnigraph_credd.wire import VERSION
from omnigraph_credd.wire.errors import CredError, NotFoundError, RefusedError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.network import cause_of, proxy_for, tls_context

_MAX_REDIRECTS = 5
_MAX_ERROR_BODY = 65536
_TIMEOUT = httpx.Timeout(600, connect=15)
_READS = ("GET", "HEAD")


@dataclass(frozen=True, slots=True)
class Outgoing:
    method: str
    url: str
    headers: Sequence[tuple[str, str]] = field(default=(), repr=False)
    body: Callable[[], bytes | Iterable[bytes]] | None = field(default=None, repr=False)
    """Gives the body from its start, each time that it is called."""


@contextlib.contextmanager
def send(request: Outgoing, target: Message) -> Iterator[httpx.Response]:
    """The successful answer, as a stream. Any other raises `remote_error`."""
    redirects, rejected = 0, None
    try:
        while True:
            url = httpx.URL(request.url)
            credential, missing = _credential(str(url), target, rejected, lenient=redirects > 0)
            with _client(url, credential) as client, _stream(client, request, credential) as answer:
                if (
                    answer.status_code == 401
                    and credential.get("method") == "oauth"
                    and not rejected
                ):
                    rejected = credential["token"]
                elif (
                    answer.has_redirect_location
                    and redirects < _MAX_REDIRECTS
                    and (request.method in _READS or answer.status_code == 303)
                ):
                    redirects, request = redirects + 1, _redirected(request, answer)
                elif answer.is_success or answer.status_code == 304:
                    yield answer
                    return
                else:
                    raise _refusal(answer, credential, missing)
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


def _credential(
    url: str, target: Message, rejected: str | None, *, lenient: bool
) -> tuple[Message, CredError | None]:
    """With no credential the request still goes out: the server may be an open one."""
    try:
        reply = daemon().call("get", url=url, within_target=True, rejected=rejected, **target)
    except (NotFoundError, RefusedError) as error:
        if not lenient and error.code != "no_credential":
            raise
        place = daemon().call("locate", **target)["target"]
        is_own = httpx.URL(url).netloc == httpx.URL(place["url"]).netloc
        return {"ca_file": place["ca_file"] if is_own else None}, error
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


def _refusal(answer: httpx.Response, credential: Message, missing: CredError | None) -> CredError:
    body = next(answer.iter_bytes(_MAX_ERROR_BODY), b"")
    try:
        said = json.loads(body)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        said = None
    if not isinstance(said, str):
        is_page = "html" in answer.headers.get("content-type", "")
        said = answer.reason_phrase if is_page or not body else body.decode(errors="replace")
    if token := credential.get("token"):
        said = said.replace(token, "…")
    message = f"the server answered {answer.status_code}: {said.strip()[:2000]}"
    return CredError("remote_error", message, _hint(answer, credential, missing))


def _hint(answer: httpx.Response, credential: Message, missing: CredError | None) -> str:
    status = answer.status_code
    if status == 401:
        if missing:
            return f"no token was sent; {missing.hint}"
        if credential["source"] not in ("keychain", "vault", "file"):
            return f"the credential from {credential['source']} was refused; correct it, or log in"
        login = f"omnigraph-cred login {credential['server']}"
        return f"unless its `auth:` block names a source, log in again: {login}"
    if status == 403:
        return "the server's policy does not allow this for your actor; ask its operator"
    if status == 429:
        wait = answer.headers.get("retry-after", "")[:40]
        when = f"in {wait} s" if wait.isdigit() else f"after {wait}" if wait else "later"
        return f"it did not run; retry {when}"
    if answer.is_redirect:
        return "only a GET or HEAD is redirected, up to five times; check the server's URL"
    return "try again later, or see the server's log" if status >= 500 else "check the request"
