"""What every process of one gate is told at its start."""

from __future__ import annotations

from typing import TypedDict

from omnigraph_cred.relay.http_server import MAX_CONNECTIONS
from omnigraph_credd.wire import op


class Plan(TypedDict):
    settings: op.GateSettings
    bind: str
    tls_cert: str | None
    tls_key: str | None
    forward_static: bool
    has_metrics: bool
    workers: int


def connections_each(plan: Plan) -> int:
    """The limit is the whole gate's."""
    return MAX_CONNECTIONS // plan["workers"]
