"""Where a gate's upstream is, and the credential that the gate shows it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from omnigraph_cred.relay.credentials import TargetCredentialSource

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import GateOpenReply, GateSettings, GateUpstream


def credential_source(
    settings: GateSettings, opened: GateOpenReply, warn: Callable[[str], None]
) -> TargetCredentialSource:
    """No project file has a say in it, so none that changes later can take the gate down."""
    return TargetCredentialSource(
        {"server": settings["upstream"], "project": False},
        upstream_of(opened)["server"],
        warn,
        sends_token=not settings["actor_tokens"],
    )


def upstream_of(opened: GateOpenReply) -> GateUpstream:
    """A gate that listens always has one. The library's, which only verifies, has none."""
    assert opened["upstream"] is not None
    return opened["upstream"]


def first_graph_url(opened: GateOpenReply) -> str:
    return str(next(iter(opened["graphs"].values()))["url"])
