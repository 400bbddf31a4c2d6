"""The last policy that any bundle had for each graph. Reading and writing block.

With no policy a graph is default-deny, where every caller may read. So a bundle that leaves a
graph out must not take its policy away, either at once or at the next start.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import msgspec

from omnigraph_credd.access.bundle import compile_policy
from omnigraph_credd.access.policy import Policy
from omnigraph_credd.access.served import SERVER_SCOPE
from omnigraph_credd.host import files, versioned

_VERSION = 1


class _Saved(msgspec.Struct):
    version: int
    policies: dict[str, str]
    """Their YAML, by scope."""


def read(path: Path) -> dict[str, str]:
    """Unlike a cache, a file that cannot be read is an error: without it the gate is looser."""
    data = files.read(path, private=True)
    if data is None:
        return {}
    hint = "publish a bundle that has a policy for every graph, then delete that file"
    return versioned.parse(path, data, _Saved, _VERSION, "bad_config", hint).policies


def write(path: Path, texts: Mapping[str, str]) -> None:
    # With no server policy everything that it covers is denied, so that one need not be kept.
    of_graphs = {scope: text for scope, text in texts.items() if scope != SERVER_SCOPE}
    files.write(path, msgspec.json.encode(_Saved(_VERSION, of_graphs)))


def left_out_of(current: Mapping[str, object], texts: Mapping[str, str]) -> dict[str, Policy]:
    """The kept policies of the graphs for which the bundle in force has none."""
    return {
        scope: compile_policy(scope, text)
        for scope, text in texts.items()
        if scope not in current and scope != SERVER_SCOPE
    }
