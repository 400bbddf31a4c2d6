"""The branches and snapshots that hold for requests to a target's server."""

from __future__ import annotations

from omnigraph_credd.config.merge import Config
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import places
from omnigraph_credd.resolve.target import Choice, Chooser, Target
from omnigraph_credd.wire.messages import PinFields


def pins_on(target: Target, config: Config, choice: Choice, caller: Caller) -> list[PinFields]:
    """For a request on any graph of the server, the first pin that holds for that graph counts."""
    by_flag = target.pin_by is Chooser.USER

    def pin(graph: str | None, branch: str | None, snapshot: str | None) -> PinFields:
        return {"graph": graph, "branch": branch, "snapshot": snapshot, "by_flag": by_flag}

    if by_flag:
        return [pin(None, target.branch, target.snapshot)]
    graph = places.default_graph_on(config, choice, caller, target)
    pins = [
        pin(graph.graph_id, graph.branch, graph.snapshot),
        pin(None, config.settings.defaults.branch, None),
    ]
    return [each for each in pins if each["branch"] or each["snapshot"]]
