"""Showing and checking config, and choosing the active graph."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path

import trio

from omnigraph_credd.config import locate, trust
from omnigraph_credd.config.document import Key, Node
from omnigraph_credd.config.endpoint import is_url
from omnigraph_credd.config.forms import checkup
from omnigraph_credd.config.locate import Choice, Embedded
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.scalars import as_written
from omnigraph_credd.daemon.call import Call, Request, TargetRequest, operation
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

_USER_PART = re.compile(r"://[^/?#:]*:[^/?#]*@")


class View(TargetRequest):
    resolved: bool = False
    origins: bool = False
    actor: str | None = None
    format: str | None = None


class Use(Request):
    graph: str | None = None


def _whole_tree(config: Config) -> Node:
    own, added = config.operator.layer.tree.find("servers"), config.tree.find("servers")
    servers = (own.entries if own else {}) | (added.entries if added else {})
    rest = {key: node for key, node in config.tree.entries.items() if key != "servers"}
    first = {"servers": Node(servers, config.tree.origin)} if servers else {}
    return Node(first | rest, config.tree.origin)


def _without_query(value: object) -> object:
    """A storage URL may be a signed one."""
    if isinstance(value, str) and "://" in value and "?" in value:
        return value.partition("?")[0] + "?…"
    return value


def _shown(node: Node) -> object:
    value = _without_query(as_written(node))
    return _USER_PART.sub("://…@", value) if isinstance(value, str) else value


def _origins(node: Node, key: Key = ()) -> Iterator[Message]:
    for name, child in node.entries.items():
        if child.entries:
            yield from _origins(child, (*key, name))
        else:
            layer, file, line, _ = child.origin
            yield {
                "key": ".".join((*key, name)),
                "value": child.data(_shown),
                "layer": layer,
                "file": str(file),
                "line": line,
            }


def _chosen(call: Call, request: View) -> Iterator[Message]:
    """The two layers that have no file."""
    variables = ("OMNIGRAPH_SERVER", "OMNIGRAPH_PROFILE")
    flags = ("server", "graph", "profile", "branch", "snapshot", "actor", "format")
    values = [("environment", name, call.caller.variable(name)) for name in variables]
    values += [("flags", name, getattr(request, name)) for name in flags]
    for layer, key, value in values:
        if value:
            shown = str(locate.read_url(value)) if "://" in value else value
            yield {"key": key, "value": shown, "layer": layer, "file": None, "line": None}


async def _resolved(call: Call, config: Config, request: View) -> Message:
    place = locate.locate(config, request.choice, call.caller)
    defaults = config.settings.defaults
    common = {
        "branch": place.branch,
        "snapshot": place.snapshot,
        "actor": request.actor or defaults.actor,
        "format": request.format or defaults.output or "table",
    }
    if isinstance(place, Embedded):
        storage = {k: _without_query(v) for k, v in dataclasses.asdict(place.storage).items() if v}
        return {"kind": "embedded", "storage": storage, **common}
    try:
        found = await call.services.chain.release(place, config, call.caller, dry_run=True)
        credential: Message = {"method": found.method, "source": found.source}
        if found.variable:
            credential["variable"] = found.variable
    except CredError as error:
        credential = {"source": None, "error": error.as_dict()}
    return {
        "kind": "remote",
        "server": place.server and place.server.name,
        "graph_id": place.graph_id,
        "url": str(place.url),
        **common,
        "credential": credential,
    }


@operation(View, audited=False)
async def config_view(call: Call, request: View) -> Message:
    config = await call.load_config(request)
    tree = _whole_tree(config)
    reply: Message = {}
    if request.resolved:
        reply["resolved"] = await _resolved(call, config, request)
    else:
        if request.graph:
            locate.locate(config, request.choice, call.caller)
            entry = tree.find("graphs", request.graph)
            graphs = Node({request.graph: entry} if entry else {}, tree.origin)
            tree = Node({"graphs": graphs}, tree.origin)
        reply["config"] = tree.data(_shown)
    if request.origins:
        reply["origins"] = [*_origins(tree), *_chosen(call, request)]
    return reply


def _is_known_server(config: Config, name: str) -> bool:
    form = config.operator.layer.targets
    return bool(is_url(name) or config.server(name) or (form and name in form.foreign))


def _remarks(config: Config, stock_file: Path, home: Path) -> Iterator[str]:
    """What works here, but would fail when it is used, or in `omnigraph`."""
    settings = config.settings
    for profile in settings.profiles.values():
        if profile.problem:
            yield profile.problem.message
    # A file that cannot be read at all has its error in the report.
    with contextlib.suppress(CredError):
        yield from checkup.notes(stock_file)
    named = [settings.policy, settings.serve.policy, *(g.policy for g in settings.graphs.values())]
    for policy in named:
        if policy and policy.file:
            from omnigraph_credd.access.served import read_policy

            with contextlib.suppress(CredError):
                trust.confine(policy.file, policy.origin, home)
                yield from read_policy(policy.file, for_server=True).remarks


def _references(config: Config, home: Path) -> Iterator[CredError]:
    """What is wrong between keys, and would otherwise show only when it is used."""
    settings, tree = config.settings, config.tree
    users: list[Key] = [("defaults",)]
    users += [(s, name) for s in ("graphs", "aliases", "profiles") for name in getattr(settings, s)]
    for key in users:
        node = tree.find(*key, "server")
        if node and isinstance(node.value, str) and not _is_known_server(config, node.value):
            hint = "declare it with: omnigraph-cred login NAME --url URL"
            yield node.origin.error("this server is not declared", hint, "bad_config")
    for key in (
        ("defaults",),
        *(("aliases", n) for n, a in settings.aliases.items() if not a.server),
    ):
        if (node := tree.find(*key, "graph")) and isinstance(node.value, str):
            try:
                locate.locate(config, Choice(graph=node.value), Caller())
            except CredError as error:
                if error.code == "unknown_graph" and not tree.find("graphs", node.value):
                    yield node.origin.error("there is no such graph", error.hint)
    named = [(root, settings.query.origin) for root in settings.query.roots]
    named += [(a.path, a.origin) for a in settings.aliases.values() if a.file]
    if settings.auth.env_file:
        named.append((settings.auth.env_file, settings.auth.origin))
    for path, origin in named:
        try:
            trust.confine(path, origin, home)
        except CredError as error:
            yield error
    for graph in settings.graphs.values():
        try:
            if (
                graph.uri
                and graph.bearer_token_env
                and not config.operator.servers.match(graph.uri)
            ):
                trust.graph_variable(graph, config.operator.variables, other_active=False)
        except CredError as error:
            yield error


@operation(Request, audited=False)
async def config_check(call: Call, request: Request) -> Message:
    loader = call.services.loader
    config = await loader.inspect(call.caller, request.config)
    more = await trio.to_thread.run_sync(list, _references(config, call.services.home))
    stock_file = loader.operator_source(call.caller)
    remarks = await trio.to_thread.run_sync(list, _remarks(config, stock_file, loader.home))
    paths = (
        stock_file,
        loader.own_path,
        loader.state_path,
        loader.project_path(call.caller, request.config),
    )
    return {
        "files": [str(path) for path in paths if path and files.stamp(path)],
        "errors": [error.as_dict() for error in (*config.report.errors, *more)],
        "notes": list(dict.fromkeys([*config.report.warnings, *remarks])),
    }


@operation(Use)
async def use(call: Call, request: Use) -> Message:
    loader, name = call.services.loader, request.graph
    if name is None:
        await trio.to_thread.run_sync(files.remove, loader.state_path)
        return {"graph": None}
    config = await call.load_config(request)
    place = locate.locate(config, Choice(graph=name), call.caller)
    if name not in config.settings.graphs and isinstance(place, locate.Remote) and place.server:
        name = f"{place.server.name}/{place.graph_id}"
    elif name in config.settings.graphs and name not in config.operator.settings.graphs:
        call.caller.warn(f"only this project defines '{name}'; elsewhere it is taken as a graph id")
    if (default := config.tree.find("defaults", "graph")) and not trust.is_trusted(default.origin):
        call.caller.warn(
            default.origin.say("in this folder, the project's default graph still wins")
        )
    text = f"version: 1\ndefaults:\n  graph: {json.dumps(name, ensure_ascii=False)}\n"
    await trio.to_thread.run_sync(files.write, loader.state_path, text.encode())
    return {"graph": name}
