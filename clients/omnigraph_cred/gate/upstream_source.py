"""Where a gate's upstream is, and the credential that the gate shows it."""

from __future__ import annotations

from collections.abc import Callable

from omnigraph_cred.relay.credentials import TargetCredentialSource
from omnigraph_credd.wire import op


def credential_source(
    settings: op.GateSettings, opened: op.GateOpenReply, warn: Callable[[str], None]
) -> TargetCredentialSource:
    """No project file has a say in it, so none that changes later can take the gate down."""
    return TargetCredentialSource(
        {"server": settings["upstream"], "project": False},
        upstream_of(opened)["server"],
        warn,
        sends_token=not settings["actor_tokens"],
    )


def upstream_of(opened: op.GateOpenReply) -> op.GateUpstream:
    """A gate that listens always has one. The library's, which only verifies, has none."""
    assert opened["upstream"] is not None
    return opened["upstream"]


def first_graph_url(opened: op.GateOpenReply) -> str:
    return str(next(iter(opened["graphs"].values()))["url"])
