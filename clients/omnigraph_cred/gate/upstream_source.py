"""Where a gate's upstream is, and the credential that the gate shows it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from omnigraph_cred._credential import Credential
from omnigraph_cred.relay.credentials import TargetCredentialSource

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import (
        GateOpenReply,
        GateSettings,
        GateUpstream,
        TargetFields,
    )


class UpstreamSource:
    """No project file has a say in it, so none that changes later can take the gate down."""

    def __init__(
        self, settings: GateSettings, opened: GateOpenReply, warn: Callable[[str], None]
    ) -> None:
        target: TargetFields = {"server": settings["upstream"], "project": False}
        self._source = TargetCredentialSource(target, upstream_of(opened)["server"], warn)
        self._sends_token = not settings["actor_tokens"]

    def ask(self, url: str, rejected: str | None) -> Credential:
        ask = self._source.ask if self._sends_token else self._source.ask_for_tls_alone
        return ask(url, rejected)

    def close(self) -> None:
        self._source.close()


def upstream_of(opened: GateOpenReply) -> GateUpstream:
    """A gate that listens always has one. The library's, which only verifies, has none."""
    assert opened["upstream"] is not None
    return opened["upstream"]


def first_graph_url(opened: GateOpenReply) -> str:
    return str(next(iter(opened["graphs"].values()))["url"])
