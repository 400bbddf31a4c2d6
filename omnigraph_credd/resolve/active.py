"""`use`: the graph that later commands default to. It is kept as a config layer of its own."""

from __future__ import annotations

import json
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import places
from omnigraph_credd.resolve.target import Choice, Place


async def use(name: str, config: Config, state_file: Path, caller: Caller) -> str:
    """Returns the name that was saved: an id is saved with its server."""
    place = places.graph_for(config, Choice(graph=name), caller)
    if name not in config.settings.graphs:
        if isinstance(place, Place) and place.server:
            name = f"{place.server.name}/{place.graph_id}"
    elif name not in config.operator.settings.graphs:
        caller.warn(f"only this project defines '{name}'; elsewhere it is taken as a graph id")
    default = config.tree.find("defaults", "graph")
    if default and not checkout.is_trusted(default.origin):
        caller.warn(default.origin.say("in this folder, the project's default graph still wins"))
    text = f"version: 1\ndefaults:\n  graph: {json.dumps(name, ensure_ascii=False)}\n"
    await trio.to_thread.run_sync(files.write, state_file, text.encode())
    return name
