"""Prometheus metrics. No label takes a caller's text, so their number stays bounded."""

from __future__ import annotations

from typing import Protocol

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
from omnigraph_credd.wire import op

_NAME = "omnigraph_gate_"


class Recorder(Protocol):
    """What each of a gate's processes counts."""

    def request(self, status: int, seconds: float) -> None: ...

    def decision(self, action: str | None, outcome: str) -> None: ...


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            _NAME + "requests",
            "Requests by status; 0 is one that got no answer.",
            ["status"],
            registry=registry,
        )
        self._seconds = Histogram(
            _NAME + "request_seconds",
            "From a request's head to the end of its answer.",
            registry=registry,
        )
        self._decisions = Counter(
            _NAME + "decisions", "Decisions.", ["action", "outcome"], registry=registry
        )
        self._up = Gauge(_NAME + "daemon_up", "Whether the daemon answers.", registry=registry)
        self._failures = Counter(
            _NAME + "refresh_failures",
            "Failed readings of what changes live.",
            ["source"],
            registry=registry,
        )
        self._age = Gauge(
            _NAME + "jwks_age_seconds",
            "The age of an issuer's fetched keys.",
            ["issuer"],
            registry=registry,
        )
        self._usable = Gauge(
            _NAME + "jwks_usable",
            "Whether an issuer's tokens can be verified.",
            ["issuer"],
            registry=registry,
        )
        self._serial = Gauge(
            _NAME + "bundle_serial", "The serial of the bundle in force, or -1.", registry=registry
        )
        self._counted: dict[str, int] = {}
        for source in ("tokens", "allowlist", "jwks", "bundle", "policy"):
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

    def daemon_away(self) -> None:
        self._up.set(0)

    def gate_opened(self) -> None:
        """The daemon counts a new gate's failures from nothing, and it may have other issuers."""
        self._counted = {}
        self._age.clear()
        self._usable.clear()

    async def serve(self, exchange: Exchange) -> None:
        if exchange.method != "GET" or exchange.target.partition(b"?")[0] != b"/metrics":
            raise Refusal(404, "not found: the metrics are at /metrics")
        await exchange.reply(200, generate_latest(self._registry), CONTENT_TYPE_LATEST)
