"""Makes a request fit its server: it names the server's contract, and carries any pin."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import httpx

from omnigraph_cred import _report
from omnigraph_cred.console.base import daemon
from omnigraph_cred.omnigraph_api import contracts, pins, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_PROBE_SECONDS = 5


@dataclass(frozen=True, slots=True)
class Outgoing:
    method: str
    url: str
    headers: Sequence[tuple[str, str]] = field(default=(), repr=False)
    body: Callable[[], bytes | Iterable[bytes]] | None = field(default=None, repr=False)
    """Gives the body from its start, each time that it is called."""


class RequestAdapter:
    """For the server that a command's flags picked."""

    def __init__(self, target: op.TargetFields) -> None:
        self.target = target
        self.located = daemon().call(op.Locate, **target)["target"]
        self.root = self.located["root"]
        self.pins: list[Pin] = []
        """Those that `prepared` fills in."""

    def contract(self, client: httpx.Client) -> str | None:
        remembered = daemon().call(op.ServerContract, url=self.root)
        if remembered["known"]:
            return remembered["version"]
        try:
            answer = client.head(f"{self.root}/healthz", timeout=_PROBE_SECONDS)
        except httpx.HTTPError:
            return None  # The request itself will meet the same fault, and report it.
        finally:
            client.cookies.clear()
        return self.learn_contract(answer)

    def has_changed_contract(self, original: Outgoing, answer: httpx.Response) -> bool:
        """Whether the server refused the contract that we added, as after an upgrade."""
        if answer.status_code != 400 or _own_contract(original):
            return False
        return _contract_in(answer.headers) not in (None, _contract_in(answer.request.headers))

    def learn_contract(self, answer: httpx.Response) -> str | None:
        version = _contract_in(answer.headers)
        daemon().call(op.ServerContract, url=self.root, learned=True, version=version)
        return version

    def prepared(self, request: Outgoing, version: str | None) -> Outgoing:
        """With the contract header, unless it has its own, and with any pin filled in."""
        own_version = _own_contract(request)
        if version and not own_version:
            request = replace(request, headers=[*request.headers, (contracts.HEADER, version)])
        try:
            return self._pinned(request, own_version, version)
        except Refusal as refusal:
            raise CredError(
                "usage",
                f"nothing was sent: {refusal}",
                "correct the request or, to send it as it is, choose --branch main",
            ) from None

    def _pinned(self, request: Outgoing, own_version: str | None, version: str | None) -> Outgoing:
        if all(pin.branch == MAIN for pin in self.pins):
            return request
        root = httpx.URL(self.root).raw_path.removesuffix(b"/")
        path = httpx.URL(request.url).raw_path
        if not path.startswith(root + b"/"):
            raise Refusal(400, "the path leaves the server, so a pinned branch cannot be filled in")
        target = requests.split(path.removeprefix(root))
        pin = pins.pin_for(self.pins, target)
        if pin is None or requests.health_check(request.method, target):
            return request
        try:
            match = _match(request.method, target, own_version, version)
        except Refusal as refusal:
            excuse = pins.excuse_unknown(pin, request.method, refusal)
            if excuse is None:
                raise Refusal(
                    400, f"{pin} is pinned, and this route is unknown ({refusal})"
                ) from None
            _report.warn(excuse)
            return request
        body = _whole_body(request, match.route.max_body) if match.route.reads == "body" else b""
        pinned = pins.apply(pin, match, body)
        if pinned.warning and pinned.is_dropped:
            _report.warn(pinned.warning)
        filled = pinned.request
        url = str(httpx.URL(request.url).copy_with(fragment=None)).removesuffix("?")
        request = replace(request, url=url + filled.match.rest.removeprefix(match.rest))
        if filled.body == body:
            return request
        headers = httpx.Headers(request.headers, encoding="utf-8")
        headers["content-length"] = str(len(filled.body))
        headers.setdefault("content-type", "application/json")
        return replace(request, headers=headers.multi_items(), body=lambda: filled.body)


def _contract_in(headers: httpx.Headers) -> str | None:
    return contracts.version_in(headers.get_list(contracts.HEADER))


def _own_contract(request: Outgoing) -> str | None:
    return _contract_in(httpx.Headers(request.headers, encoding="utf-8"))


def _match(method: str, target: RequestPath, own_version: str | None, version: str | None) -> Match:
    contract = contracts.contract_for(own_version, version)
    if contract.version != version:
        raise contracts.mismatch(own_version, version)
    return requests.match(contract, method, target)


def _whole_body(request: Outgoing, limit: int) -> bytes:
    content = request.body() if request.body else b""
    body = bytearray()
    for chunk in [content] if isinstance(content, bytes) else content:
        body += chunk
        if len(body) > limit:
            raise Refusal(413, f"the body is over the server's limit of {limit >> 20} MiB")
    return bytes(body)
