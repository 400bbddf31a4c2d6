"""Prometheus metrics. No label takes a caller's text, so their number stays bounded."""

from __future__ import annotations

import functools

import trio
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    generate_latest,
)

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_credd.wire import op

_PREFIX = "omnigraph_gate"


class Metrics:
    def __init__(self, bind: str) -> None:
        self._http_server = HttpServer(bind)
        self.url = self._http_server.url
        self._registry = CollectorRegistry()
        counter = functools.partial(Counter, namespace=_PREFIX, registry=self._registry)
        gauge = functools.partial(Gauge, namespace=_PREFIX, registry=self._registry)
        histogram = functools.partial(Histogram, namespace=_PREFIX, registry=self._registry)
        self._requests = counter(
            "requests", "Requests by status; 0 is one that got no answer.", ["status"]
        )
        self._seconds = histogram(
            "request_seconds", "From a request's head to the end of its answer."
        )
        self._decisions = counter("decisions", "Decisions.", ["action", "outcome"])
        self._up = gauge("daemon_up", "Whether the daemon answers.")
        self._failures = counter(
            "refresh_failures", "Failed readings of what changes live.", ["source"]
        )
        self._age = gauge("jwks_age_seconds", "The age of an issuer's fetched keys.", ["issuer"])
        self._usable = gauge(
            "jwks_usable", "Whether an issuer's tokens can be verified.", ["issuer"]
        )
        self._serial = gauge("bundle_serial", "The serial of the bundle in force, or -1.")
        self._in_force = gauge(
            "in_force", "A list or policy that is in force, by digest.", ["kind", "name", "digest"]
        )
        self._digests: dict[tuple[str, str], str] = {}
        self._counted: dict[str, int] = {}
        for source in ("tokens", "allowlist", "deny_list", "jwks", "bundle", "policy"):
            self._failures.labels(source)

    def request(self, status: int, seconds: float) -> None:
        self._requests.labels(status).inc()
        self._seconds.observe(seconds)

    def decision(self, action: str | None, outcome: str) -> None:
        self._decisions.labels(action or "none", outcome).inc()

    def health(self, health: op.GateHealthReply) -> None:
        self._up.set(1)
        for source, total in health["failures"].items():
            self._failures.labels(source).inc(total - self._counted.get(source, 0))
        self._counted = health["failures"]
        for issuer, keys in health["keys"].items():
            self._age.labels(issuer).set(keys["age"])
            self._usable.labels(issuer).set(keys["usable"])
        self._serial.set(-1 if health["bundle_serial"] is None else health["bundle_serial"])
        for change in health.get("in_force", ()):
            key = (change["kind"], change["name"])
            if key in self._digests:
                self._in_force.remove(*key, self._digests.pop(key))
            if change["digest"]:
                self._digests[key] = change["digest"]
                self._in_force.labels(*key, change["digest"]).set(1)

    def daemon_away(self) -> None:
        self._up.set(0)

    def gate_opened(self) -> None:
        """The daemon counts a new gate's failures from nothing, and it may have other issuers."""
        self._counted = {}
        self._digests.clear()
        self._in_force.clear()
        self._age.clear()
        self._usable.clear()

    async def serve(self) -> None:
        """Until it is cancelled."""
        await self._http_server.serve(self._answer, trio.Event())

    async def _answer(self, exchange: Exchange) -> None:
        if exchange.method != "GET" or exchange.target.partition(b"?")[0] != b"/metrics":
            raise Refusal(404, "not found: the metrics are at /metrics")
        await exchange.reply(200, generate_latest(self._registry), CONTENT_TYPE_LATEST)
