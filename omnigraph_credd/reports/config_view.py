"""`config view`: the merged config, or the place that it leads to, and where each value is from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import trio

from omnigraph_credd.config.document import Key, Node
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Storage
from omnigraph_credd.config.scalars import as_written
from omnigraph_credd.config.schema import Seconds
from omnigraph_credd.core.endpoint import is_url, read_url
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import checks, from_flags, targets
from omnigraph_credd.resolve.model import Embedded, TargetFlags, UncheckedTarget
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    CommonSettings,
    ConfigView,
    ConfigViewReply,
    CredentialOrigin,
    Resolved,
    StorageFields,
    ValueOrigin,
)

_USER_PART = re.compile(r"://[^/?#:]*:[^/?#]*@")


async def view(
    config: Config, request: ConfigView, finder: CredentialFinder, caller: Caller
) -> ConfigViewReply:
    """A few YAML aliases can stand for a million values, so the tree is walked in a thread."""
    tree = _whole_tree(config)
    show = _shown_as_typed if request.as_typed else _shown
    reply: ConfigViewReply = {}
    if request.resolved:
        reply["resolved"] = await _resolved(config, request, finder, caller)
    else:
        if request.graph:
            from_flags.graph_for(config, targets.flags_of(request), caller)  # It has to exist.
            tree = _only_graph(tree, request.graph)
        reply["config"] = await trio.to_thread.run_sync(tree.data, show)
    if request.origins:
        in_files = await trio.to_thread.run_sync(lambda: list(_origins(tree, show)))
        reply["origins"] = [*in_files, *_outside_files(request, caller)]
    return reply


def _whole_tree(config: Config) -> Node:
    """The operator's servers stay out of the merge, so they are put back here."""
    servers = config.operator.layer.tree.entries_at("servers") | config.tree.entries_at("servers")
    first = {"servers": Node(servers, config.tree.origin)} if servers else {}
    rest = {key: node for key, node in config.tree.entries.items() if key != "servers"}
    return Node(first | rest, config.tree.origin)


def _only_graph(tree: Node, name: str) -> Node:
    entry = tree.find("graphs", name)
    graphs = Node({name: entry} if entry else {}, tree.origin)
    return Node({"graphs": graphs}, tree.origin)


def _without_query(text: str) -> str:
    """A storage URL may be a signed one."""
    return text.partition("?")[0] + "?…" if is_url(text) and "?" in text else text


def _shown(node: Node) -> object:
    value = as_written(node)
    return _USER_PART.sub("://…@", _without_query(value)) if isinstance(value, str) else value


def _shown_as_typed(node: Node) -> object:
    if not isinstance(node.value, Seconds):
        return _shown(node)
    typed = node.value.typed
    # As text, a bare number would be printed in quotes.
    if typed[-1].isdigit():
        return int(typed) if typed.isdigit() else float(typed)
    return typed


def _origins(node: Node, show: Callable[[Node], object], key: Key = ()) -> Iterator[ValueOrigin]:
    for name, child in node.entries.items():
        if child.entries:
            yield from _origins(child, show, (*key, name))
        else:
            yield {
                "key": ".".join((*key, name)),
                "value": child.data(show),
                "layer": child.origin.layer,
                "file": str(child.origin.file),
                "line": child.origin.line,
            }


def _outside_files(request: ConfigView, caller: Caller) -> Iterator[ValueOrigin]:
    variables = ("OMNIGRAPH_SERVER", "OMNIGRAPH_PROFILE")
    layers = {
        "environment": {name: caller.variable(name) for name in variables},
        "flags": {
            "server": request.server,
            "graph": request.graph,
            "profile": request.profile,
            "branch": request.branch,
            "snapshot": request.snapshot,
            "actor": request.actor,
            "format": request.format,
        },
    }
    for layer, values in layers.items():
        for key, value in values.items():
            if value:
                shown = str(read_url(value)) if is_url(value) else value
                yield {"key": key, "value": shown, "layer": layer, "file": None, "line": None}


async def _resolved(
    config: Config, request: ConfigView, finder: CredentialFinder, caller: Caller
) -> Resolved:
    flags = targets.flags_of(request)
    defaults = config.settings.defaults
    common: CommonSettings = {
        "branch": flags.branch or (None if flags.snapshot else defaults.branch),
        "snapshot": flags.snapshot,
        "actor": request.actor or defaults.actor,
        "format": request.format or defaults.output or "table",
    }
    try:
        unchecked = from_flags.graph_for(config, flags, caller)
    except from_flags.NoDefault as no_default:
        caller.warn(str(no_default))
        return {"kind": "none", **common}
    common["branch"], common["snapshot"] = unchecked.branch, unchecked.snapshot
    if isinstance(unchecked, Embedded):
        return {"kind": "embedded", "storage": _storage(unchecked.storage), **common}
    return {
        "kind": "remote",
        "server": unchecked.server_name,
        "graph_id": unchecked.graph_id,
        "url": str(unchecked.url),
        **common,
        "credential": await _credential(unchecked, flags, config, finder, caller),
    }


def _storage(storage: Storage) -> StorageFields:
    fields: StorageFields = {"uri": _without_query(storage.uri)}
    if storage.region:
        fields["region"] = storage.region
    if storage.endpoint:
        fields["endpoint"] = _without_query(storage.endpoint)
    if storage.profile:
        fields["profile"] = storage.profile
    return fields


async def _credential(
    unchecked: UncheckedTarget,
    flags: TargetFlags,
    config: Config,
    finder: CredentialFinder,
    caller: Caller,
) -> CredentialOrigin:
    try:
        target = checks.check(unchecked, config, caller, flags)
        found = await finder.find(target, config, caller, dry_run=True)
    except CredError as error:
        return {"source": None, "error": error.as_dict()}
    origin: CredentialOrigin = {"method": found.method, "source": found.source}
    if found.variable:
        origin["variable"] = found.variable
    return origin
