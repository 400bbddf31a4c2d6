"""Where at the upstream each graph that a gate serves is."""

from __future__ import annotations

from collections.abc import Mapping

from omnigraph_credd.conventions.releases import CATALOG_GRAPH
from omnigraph_credd.gate.policy.from_config import Served
from omnigraph_credd.resolve.model import Target
from omnigraph_credd.wire.errors import CredError


class GraphUrls:
    def __init__(self, upstream: Target | None, *, is_flat: bool) -> None:
        self.upstream = upstream
        self._is_flat = is_flat

    def urls(self, served: Served) -> Mapping[str, str | None]:
        """Raises if these graphs cannot be routed."""
        upstream = self.upstream
        if upstream is None:
            return dict.fromkeys(served.graphs)
        if served.named and not self._is_flat:
            return {graph: str(upstream.root.child("graphs", graph)) for graph in served.graphs}
        if len(served.graphs) > 1:
            # They would be one graph under several policies, and a caller could pick the loosest.
            raise CredError(
                "usage", "--flat-upstream can serve only one graph", "choose it with --graph"
            )
        return {served.graphs[0]: str(upstream.url)}

    def catalog_url(self) -> str | None:
        if self.upstream is None or self._is_flat:
            return None
        return str(self.upstream.root.child("graphs", CATALOG_GRAPH))
