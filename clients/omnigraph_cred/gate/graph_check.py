"""For `check`: whether the upstream has the graphs that a gate would serve."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import trio

from omnigraph_cred.gate.link import DaemonLink
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.lookups import Lookups
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.wire.errors import CredError

_SECONDS = 5


def check_graphs(options: GateOptions, link: DaemonLink, warn: Callable[[str], None]) -> None:
    """Raises if it has none of them. An upstream that cannot tell, or is down, earns a warning."""
    # With --actor-tokens the gate sends no token of its own, but one that it has will do here.
    source = link.credential_source({**options, "actor_tokens": None}, lambda _: None)
    with contextlib.closing(source):
        credentials = CredentialCache(source.ask, warn, timeout=_SECONDS)
        upstream = Upstream(link.upstream["root"], credentials, link.first_graph_url)
        missing = trio.run(_missing_graphs, upstream, link, not options["actor_tokens"], warn)
    if len(missing) == len(link.opened["graphs"]):
        raise CredError(
            "unknown_graph",
            f"the upstream has no graph that the gate would serve ({listing(missing)}), so every "
            "request would get 404",
            "name its graphs under serve.graphs, or start with `omnigraph-gate init`",
        )
    if missing:
        warn(f"the upstream does not have these graphs: {listing(missing)}")


async def _missing_graphs(
    upstream: Upstream, link: DaemonLink, sends_own_token: bool, warn: Callable[[str], None]
) -> list[str]:
    missing = []
    with contextlib.closing(upstream.pool):
        for name, graph in link.opened["graphs"].items():
            try:
                status = await _status_of(upstream, str(graph["url"]))
            except Refusal as refusal:
                warn(f"the graphs could not be checked: {refusal}")
                break
            if status == 404:
                missing.append(name)
            elif status == 403 and sends_own_token:
                warn(f"the upstream does not let the gate's own token read '{name}'")
    return missing


async def _status_of(upstream: Upstream, url: str) -> int:
    with trio.move_on_after(_SECONDS):
        status = (await Lookups(upstream).ask(url, "/branches", Permit())).status
        if status == 401:
            raise Refusal(502, "the gate has no token that the upstream knows")
        return status
    raise Refusal(504, "the upstream did not answer in time")
