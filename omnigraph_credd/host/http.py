"""The daemon's own HTTP requests, bounded in size and time.

They use HTTPS, unless they go to loopback or to a server that the user declared without it. They
follow no redirect, and take proxies and trusted roots from the caller's environment.
"""

from __future__ import annotations

import email.utils
import errno
import json
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import trio

from omnigraph_credd.conventions.network import (
    NETWORK_VARIABLES,
    NetworkSettings,
    show_certificate,
    trusting_only,
)
from omnigraph_credd.conventions.proxies import is_loopback
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.core.secret import BoundSecret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire import VERSION
from omnigraph_credd.wire.errors import CredError, UnavailableError

if TYPE_CHECKING:
    import httpx

DEADLINE = 10
_MAX_ANSWER = 1 << 20
# A server's slip, such as milliseconds for seconds, must not keep us away for days.
_LONGEST_RETRY_AFTER = 3600
_HEADERS = {
    # A compressed answer could swell past the limit in one piece.
    "accept-encoding": "identity",
    "user-agent": f"omnigraph-credd/{VERSION}",
}


def _time_in(date: str) -> float:
    """Zero unless it is an HTTP date."""
    try:
        parts = email.utils.parsedate_tz(date)
        return email.utils.mktime_tz(parts) if parts else 0
    except (ValueError, OverflowError):
        return 0


@dataclass(frozen=True, slots=True)
class HttpResponse:
    status: int
    body: bytes = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)

    @property
    def retry_after(self) -> int | None:
        """For how many seconds the server wants to be left alone (RFC 9110, 10.2.3)."""
        asked = self.headers.get("retry-after", "").strip()
        if asked.isascii() and asked.isdigit():
            seconds = float(asked)
        else:
            # Its own clock says how far away the date is, since ours may differ.
            now = _time_in(self.headers.get("date", "")) or time.time()
            seconds = _time_in(asked) - now
        return int(min(seconds, _LONGEST_RETRY_AFTER)) if seconds >= 1 else None

    def json(self) -> dict[str, Any]:
        """The body's object, or an empty one if it is anything else, such as an HTML page."""
        try:
            found = json.loads(self.body)
        except (ValueError, RecursionError):
            return {}
        return found if isinstance(found, dict) else {}


@dataclass(frozen=True, slots=True)
class ClientCertificate:
    cert: BoundSecret
    key: BoundSecret


@dataclass(frozen=True, slots=True)
class Network:
    settings: NetworkSettings
    ca_file: Path | None = None
    ca_only: bool = False
    certificate: ClientCertificate | None = None
    may_be_plain: bool = False

    @classmethod
    def of(cls, caller: Caller, ca_file: Path | None = None) -> Network:
        return cls(NetworkSettings(caller.variables(*NETWORK_VARIABLES), caller.cwd), ca_file)

    async def request(
        self,
        url: str,
        form: Mapping[str, str] | None = None,
        *,
        bearer: BoundSecret | None = None,
        basic: str | None = None,
        accept: str = "application/json",
        more_headers: Mapping[str, str] | None = None,
        limit: int = _MAX_ANSWER,
        seconds: float = DEADLINE,
    ) -> HttpResponse:
        """GET `url`, or POST `form` to it."""
        # Importing httpx and loading the roots each take long enough to stall other requests.
        client, target = await trio.to_thread.run_sync(self._client, url)
        import httpx

        headers = {"accept": accept, **(more_headers or {})}
        if bearer:
            headers["authorization"] = f"Bearer {bearer.disclose(read_url(url))}"
        elif basic:
            headers["authorization"] = f"Basic {basic}"
        try:
            with trio.move_on_after(seconds):
                method = "GET" if form is None else "POST"
                stream = client.stream(method, target, data=form, headers=headers)
                async with client, stream as response:
                    body = bytearray()
                    async for chunk in response.aiter_raw():
                        body += chunk
                        if len(body) > limit:
                            raise _failed(
                                target, f"its answer is over the limit of {limit >> 20} MiB"
                            )
                    return HttpResponse(response.status_code, bytes(body), response.headers)
        except (httpx.HTTPError, OSError) as error:
            raise _failed(target, *self.settings.explain(target, error)) from None
        silence = TimeoutError(errno.ETIMEDOUT, f"no answer within {seconds} s")
        raise _failed(target, *self.settings.explain(target, silence))

    def _client(self, url: str) -> tuple[httpx.AsyncClient, httpx.URL]:
        import httpx

        try:
            target = httpx.URL(url)
        except (httpx.InvalidURL, ValueError):
            target = httpx.URL()
        may_be_plain = self.may_be_plain or is_loopback(target.host)
        if target.scheme != "https" and not (target.scheme == "http" and may_be_plain):
            raise CredError(
                "untrusted",
                f"refusing to talk to '{target.host}' without HTTPS",
                "use an https:// URL; plain http is for loopback only",
            )
        client = httpx.AsyncClient(
            verify=self._tls_context(url) if target.scheme == "https" else trusting_only(None),
            proxy=self.settings.httpx_proxy(target),
            headers=_HEADERS,
            timeout=None,
            trust_env=False,
        )
        return client, target

    def _tls_context(self, url: str) -> ssl.SSLContext:
        ca_file = str(self.ca_file) if self.ca_file else None
        context = self.settings.tls_context(ca_file, self.ca_only)
        shown = self.certificate
        if shown:
            to = read_url(url)
            cert, key = shown.cert.disclose(to), shown.key.disclose(to)
            show_certificate(context, cert, key, str(shown.key.endpoint))
        return context


class NoAnswer(UnavailableError):
    """A request that timed out, or failed in some other way before it had a whole answer."""


def _failed(url: httpx.URL, cause: str, hint: str | None = None) -> NoAnswer:
    return NoAnswer(
        "unavailable",
        f"the request to {url.scheme}://{url.netloc.decode()} failed: {cause}",
        hint or "check the network and the address, then try again",
    )
