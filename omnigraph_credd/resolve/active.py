"""`use`: the server or graph that later commands default to. It is a config layer of its own.

It does not make a server the active one, which is the one that gets OMNIGRAPH_BEARER_TOKEN.
"""

from __future__ import annotations

import json
import shlex
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.conventions.text import near_miss
from omnigraph_credd.core.endpoint import is_url
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import from_flags, matching
from omnigraph_credd.resolve.model import Embedded, TargetFlags, UncheckedTarget
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import DefaultFields, DefaultSource, UseReply

_SOURCES: dict[str | None, DefaultSource] = {
    "project": "project",
    "state": "use",
    "operator": "config",
    None: "only_server",
}


async def use(name: str, config: Config, state_file: Path, caller: Caller) -> UseReply:
    """Returns what was saved: an id is saved with its server."""
    if is_url(name):
        name = _name_for_url(name, config)
    chosen = _use_server(name, config, caller) or _use_graph(name, config, caller)
    _warn_if_overruled(chosen, config, caller)
    lines = [
        f"  {key}: {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in chosen.items()
        if value
    ]
    text = "version: 1\ndefaults:\n" + "".join(lines)
    await trio.to_thread.run_sync(files.write, state_file, text.encode())
    return chosen


def _name_for_url(url: str, config: Config) -> str:
    target = matching.by_server(config, url)
    if target.own_server is None:
        hint = "log in first: omnigraph-cred login URL"
        raise CredError("unknown_server", "none of your servers has that URL", hint)
    return f"{target.own_server.name}/{target.graph_id or ''}"


def _use_server(name: str, config: Config, caller: Caller) -> UseReply | None:
    """A bare word that can be a graph is one. With a slash after it, it is always a server."""
    server = name.removesuffix("/")
    if name in config.settings.graphs:
        return None
    if server not in config.operator.servers.by_name:
        meant = near_miss(server, config.operator.servers.by_name)
        if meant is None or "/" in server:
            return None
        if not _has_default_server(config, caller):
            hint = f"did you mean '{meant}'? For a graph of that name, write SERVER/GRAPH"
            raise CredError("unknown_graph", "no server or graph entry has that name", hint)
        _warn_taken_as_graph(name, meant, caller)
        return None
    if name == server and _has_default_server(config, caller):
        _warn_taken_as_graph(name, server, caller)
        return None
    return {"graph": None, "server": server}


def _warn_taken_as_graph(name: str, server: str, caller: Caller) -> None:
    caller.warn(
        f"'{name}' is taken as a graph on your default server; for the server '{server}', "
        f"run: omnigraph-cred use {shlex.quote(server + '/')}"
    )


def _has_default_server(config: Config, caller: Caller) -> bool:
    """One that an earlier `use` chose does not count, or `use` could not switch to another."""
    node = config.tree.find("defaults", "server")
    return _is_set_by_variable(caller) or bool(node and node.origin.layer != "state")


def _is_set_by_variable(caller: Caller) -> bool:
    return bool(caller.variables("OMNIGRAPH_SERVER", "OMNIGRAPH_PROFILE"))


def _use_graph(name: str, config: Config, caller: Caller) -> UseReply:
    target = from_flags.graph_for(config, TargetFlags(graph=name), caller)
    server = target.server_name if isinstance(target, UncheckedTarget) else None
    if name not in config.settings.graphs:
        if isinstance(target, UncheckedTarget) and server:
            name = f"{server}/{target.graph_id}"
    elif name not in config.operator.settings.graphs:
        caller.warn(f"only this project defines '{name}'; elsewhere it is taken as a graph id")
    # Choosing a graph on the server that is in use leaves that server in use.
    used = config.tree.find("defaults", "server")
    is_kept = used is not None and used.origin.layer == "state" and used.value == server
    return {"graph": name, "server": server if is_kept else None}


def _warn_if_overruled(chosen: UseReply, config: Config, caller: Caller) -> None:
    for key in ("graph",) if chosen["graph"] else ("graph", "server"):
        node = config.tree.find("defaults", key)
        if node and not checkout.is_trusted(node.origin):
            caller.warn(node.origin.say(f"in this folder, the project's default {key} still wins"))
    if not chosen["graph"] and _is_set_by_variable(caller):
        caller.warn("while OMNIGRAPH_SERVER or OMNIGRAPH_PROFILE is set, that still wins")


def default(config: Config, caller: Caller) -> DefaultFields | None:
    """Where a command goes that names nothing, and what decided that."""
    try:
        target = from_flags.graph_for(config, TargetFlags(or_only_server=True), caller)
    except from_flags.NoDefault:
        return None
    source = _SOURCES[from_flags.layer_of_default(config)]
    if _is_set_by_variable(caller):
        source = "variable"
    if isinstance(target, Embedded):
        graph = config.settings.defaults.graph
        return {"server": None, "graph": graph, "url": None, "source": source}
    server = target.server_name
    return {"server": server, "graph": target.graph_id, "url": str(target.url), "source": source}
