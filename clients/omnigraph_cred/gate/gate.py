"""The gate: each request becomes a question for the daemon, and what passes is forwarded."""

from __future__ import annotations

import contextlib
import functools
import json
import re
import signal
import string
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING
from urllib.parse import quote

import trio

from omnigraph_cred.gate.link import Link, away
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.checkpoint import Checkpoint, Denied, Pass
from omnigraph_cred.relay.credentials import Credentials
from omnigraph_cred.relay.front import Aborted, Exchange, Front
from omnigraph_cred.relay.upstream import Outbound, Upstream, forwardable
from omnigraph_cred.stock import routes
from omnigraph_cred.stock.routes import Match, Need, Refusal
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.service import notify

if TYPE_CHECKING:
    from omnigraph_cred.gate.metrics import Metrics

_METADATA = [".well-known", "oauth-protected-resource"]
_HOST = re.compile(rb"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?")
_ACTOR_SAFE = string.punctuation.replace("%", "") + " "
# How long the upstream's credential is used before the daemon is asked again.
_CREDENTIAL_SECONDS = 1
_STRICTNESS = {"open": 0, "default-deny": 1, "policy": 2}
_RECONNECT_SECONDS = 0.25
_MAX_RECONNECT_SECONDS = 2


def upstream_credentials(
    settings: Message, opened: Message, warn: Callable[[str], None]
) -> Credentials:
    """No project file has a say in it, so none that changes later can take the gate down."""
    target = {"server": settings["upstream"], "project": False}
    return Credentials(
        target, opened["upstream"]["server"], warn, patience=5, keep=_CREDENTIAL_SECONDS
    )


class Gate:
    def __init__(
        self,
        settings: Message,
        link: Link,
        warn_once: Callable[[str], None],
        *,
        forward_static: bool,
        metrics: Metrics | None,
    ) -> None:
        self._warn_once = warn_once
        self._settings = settings
        self._forward_static = forward_static
        self._metrics = metrics
        self._serial: int | None = None
        self._adopt(link)

    def _adopt(self, link: Link) -> None:
        self._link, self._opened = link, link.opened
        self._root: str = link.opened["upstream"]["root"]
        self._graphs: dict[str, str] = {
            name: graph["url"] for name, graph in link.opened["graphs"].items()
        }
        self._upstream = Upstream(
            self._root, upstream_credentials(self._settings, link.opened, self._warn_once)
        )
        self._checkpoint = Checkpoint(self, self._upstream)

    async def run(self, front: Front, metrics_front: Front | None) -> None:
        stop = trio.Event()
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    async for _ in signals:
                        if stop.is_set():
                            nursery.cancel_scope.cancel()  # A second signal does not wait.
                        notify("STOPPING=1")
                        logs.write("stopping")
                        stop.set()

                nursery.start_soon(stop_on_signal)
                nursery.start_soon(self._stay_linked)
                if metrics_front and self._metrics:
                    nursery.start_soon(metrics_front.serve, self._metrics.serve, trio.Event())
                logs.write(
                    "listening",
                    url=front.url,
                    metrics=metrics_front and metrics_front.url,
                    **self._summary(),
                )
                notify("READY=1")
                await front.serve(self._serve, stop)
                nursery.cancel_scope.cancel()

    async def _stay_linked(self) -> None:
        while True:
            await self._link.run(self._on_health)
            logs.warn("the daemon is away; requests get 503 until it is back")
            if self._metrics:
                self._metrics.daemon_away()
            warn_once, delay = functools.lru_cache(8)(logs.warn), _RECONNECT_SECONDS
            while not self._link.is_up:
                await trio.sleep(delay)
                delay = min(2 * delay, _MAX_RECONNECT_SECONDS)
                try:
                    self._adopt(
                        await trio.to_thread.run_sync(
                            self._reopen, warn_once, abandon_on_cancel=True
                        )
                    )
                except CredError as error:
                    warn_once(str(error))
            logs.write("reconnected", **self._summary())

    def _reopen(self, warn: Callable[[str], None]) -> Link:
        """Blocks. The daemon reads the files afresh, and an accident must not loosen the gate."""
        link = Link(self._settings, warn)
        after = link.opened["graphs"]
        for name, before in self._opened["graphs"].items():
            if (
                name not in after
                or _STRICTNESS[after[name]["state"]] < _STRICTNESS[before["state"]]
            ):
                link.close()
                raise CredError(
                    "bad_config",
                    f"'{name}' would lose its policy or its tokens",
                    "mend the config, or restart the gate",
                )
        return link

    def _summary(self) -> Message:
        return {
            "upstream": self._root,
            "config": self._opened["source"],
            "tokens": self._opened["tokens"],
            "issuers": self._opened["issuers"],
            "graphs": {name: graph["state"] for name, graph in self._opened["graphs"].items()},
        }

    def _on_health(self, health: Message) -> None:
        for notice in health["notices"]:
            logs.warn(notice)
        if health["bundle_serial"] != self._serial:
            self._serial = health["bundle_serial"]
            logs.write("bundle", serial=self._serial)
        if self._metrics:
            self._metrics.health(health)

    async def _serve(self, exchange: Exchange) -> None:
        began, status = time.perf_counter(), 0
        try:
            await self._handle(exchange)
            status = exchange.status
            if status == 401:
                logs.warn("the upstream refused the token that the gate sent")
        except Refusal as refusal:
            if (status := refusal.status) in (502, 504):
                logs.warn(str(refusal))
            raise
        except Aborted:
            logs.warn("the upstream broke off its answer")
            raise
        finally:
            if self._metrics:
                self._metrics.request(status, time.perf_counter() - began)

    async def _handle(self, exchange: Exchange) -> None:
        exchange.check_framing()
        target = routes.split(exchange.request.target)
        if not self._link.is_up:
            raise away()
        if target.segments[:2] == _METADATA and self._opened["issuers"]:
            return await self._describe(exchange, target.segments[2:])
        match = routes.match(exchange.method, target)
        if match.at_root:
            return await self._at_root(exchange, match)
        graph = match.graph
        if graph is None:
            if len(self._graphs) != 1:
                raise Refusal(404, "not found: several graphs are served, under /graphs/{id}")
            (graph,) = self._graphs
        if graph not in self._graphs:
            await self.judge(
                exchange, None, []
            )  # Which graphs exist is not for strangers to learn.
            raise Refusal(404, "graph not found")
        return await self._checkpoint.run(exchange, match, graph, self._graphs[graph])

    async def _at_root(self, exchange: Exchange, match: Match) -> None:
        if match.route.kind == "listing":
            await self.judge(exchange, None, match.route.needs({}))
            origin = _origin(exchange)
            listed = [
                {"graph_id": name, "uri": f"{origin}/graphs/{quote(name)}"}
                for name in sorted(self._graphs)
            ]
            return await exchange.reply_json(200, {"graphs": listed})
        exchange.refuse_a_body()
        request = Outbound("GET", self._root, match.rest, anonymous=True)
        if match.route.path == "/openapi.json" and self._opened["open"]:
            status, body = await self._upstream.fetch(request)
            if status == 200:
                return await exchange.reply_json(200, _without_security(body))
        request.headers = forwardable(exchange.headers)
        return await self._upstream.forward(exchange, request)

    async def _describe(self, exchange: Exchange, path: list[str]) -> None:
        """RFC 9728, for the gate itself or for one graph's URL."""
        if path and (len(path) != 2 or path[0] != "graphs"):
            raise Refusal(404, "not found")
        if exchange.method != "GET":
            raise Refusal(405, "method not allowed", ("allow", "GET"))
        metadata = {
            "resource": "/".join((_origin(exchange), *path)),
            "authorization_servers": self._opened["issuers"],
            "bearer_methods_supported": ["header"],
        }
        await exchange.reply_json(200, metadata, [("cache-control", "no-store")])

    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Pass:
        link, token = self._link, exchange.token
        asked = [{"action": a, "branch": b, "target": t} for a, b, t in needs]
        reply = await link.ask(
            "verify", {"token": token, "graph": graph, "needs": asked, "admit": admit}
        )
        outcome = reply["outcome"]
        if outcome == "unauthenticated":
            self._log(None, graph, None, outcome, None, reason=reply["reason"])
            raise self._challenge(exchange, token)
        actor, rules = reply["actor"], reply["rules"]
        if final or outcome != "allow":
            for number, rule in enumerate(rules, 1):
                self._log(
                    actor,
                    graph,
                    needs[number - 1],
                    outcome if number == len(rules) else "allow",
                    rule,
                    kind=reply["kind"],
                )
        if outcome == "deny":
            raise Denied(need := needs[len(rules) - 1], _why(actor, need, rules[-1]))
        if outcome != "allow":
            raise Refusal(
                429, "this actor has too many writes, or bytes, in flight", ("retry-after", "1")
            )
        granted = Pass(actor, slot=(link, reply["slot"]) if "slot" in reply else None)
        if reply["kind"] != "open":
            granted.headers.append((b"x-omnigraph-actor", quote(actor, safe=_ACTOR_SAFE).encode()))
        if self._forward_static and reply["kind"] == "static":
            granted.own_token = token
        return granted

    def release(self, slot: object) -> None:
        # To the link that gave it: after a restart, the same number is someone else's.
        if isinstance(slot, tuple):
            slot[0].release(slot[1])

    def no_such_query(self, denied: Denied) -> Refusal:
        return Refusal(404, "stored query not found")

    def _log(
        self,
        actor: str | None,
        graph: str | None,
        need: Need | None,
        outcome: str,
        rule: str | None,
        **more: str,
    ) -> None:
        action, branch, target = need or (None, None, None)
        logs.add(
            "decision",
            actor=actor,
            action=action,
            graph=graph,
            branch=branch,
            target_branch=target,
            outcome=outcome,
            rule=rule,
            **more,
        )
        if self._metrics:
            self._metrics.decision(action, outcome)

    def _challenge(self, exchange: Exchange, token: str | None) -> Refusal:
        parameters = ['realm="omnigraph"', *(['error="invalid_token"'] if token else [])]
        if self._opened["issuers"]:
            parameters.append(f'resource_metadata="{_origin(exchange)}/{"/".join(_METADATA)}"')
        message = "invalid bearer token" if token else "missing bearer token"
        return Refusal(401, message, ("www-authenticate", f"Bearer {', '.join(parameters)}"))


def _origin(exchange: Exchange) -> str:
    """The gate as this caller sees it. It is told only to that caller, and trusted for nothing."""
    host = next(filter(_HOST.fullmatch, exchange.values(b"host")), b"localhost").decode()
    is_https = exchange.is_tls or b"https" in exchange.values(b"x-forwarded-proto")
    return f"{'https' if is_https else 'http'}://{host}"


def _why(actor: str, need: Need, rule: str | None) -> str:
    if rule == "default-deny":
        return f"'{need.action}' is denied: with no policy, default-deny allows only 'read'"
    if rule == "no-server-policy":
        return "'graph_list' is denied: it needs a server policy"
    branch = need.target or need.branch
    return (
        f"policy denies '{need.action}'"
        + (f" on branch '{branch}'" if branch else "")
        + f" to '{actor}'"
    )


def _without_security(body: bytes) -> object:
    with contextlib.suppress(ValueError, AttributeError, TypeError, RecursionError):
        document = json.loads(body)
        document.pop("security", None)
        document.get("components", {}).pop("securitySchemes", None)
        for methods in document.get("paths", {}).values():
            for operation in methods.values():
                if isinstance(operation, dict):
                    operation.pop("security", None)
        return document
    raise Refusal(502, "the upstream's OpenAPI document is not valid")
