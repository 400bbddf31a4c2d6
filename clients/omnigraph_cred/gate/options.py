"""The options of a gate, as click hands them over. Each of its processes has them all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict


class ServedOptions(TypedDict):
    """What is served, and to whom. `explain` takes these too."""

    config: str | None
    graph: str | None
    cluster: str | None
    actor_tokens: str | None
    upstream_decides: bool
    no_reads_without_policy: bool


class GateOptions(ServedOptions):
    upstream: str
    bind: str | None
    unauthenticated: bool
    flat_upstream: bool
    forward_static_tokens: bool
    tls_cert: str | None
    tls_key: str | None
    metrics_bind: str | None
    workers: int
    trusted_proxies: Sequence[str]
    allowed_origins: Sequence[str]
    look_up_commits: bool
