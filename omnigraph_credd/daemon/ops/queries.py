"""Turns `query`, `mutate` and `alias` into the HTTP request that the client then sends."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import trio

from omnigraph_credd.config import locate, queries, trust
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.endpoint import is_segment
from omnigraph_credd.config.merge import Config
from omnigraph_credd.daemon.call import Call, TargetRequest, operation
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


class Query(TargetRequest, kw_only=True):
    kind: Literal["query", "mutate", "alias"]
    name: str | None = None
    source: str | None = None
    file: str | None = None
    params: str | None = None
    arguments: tuple[str, ...] = ()


async def _read(call: Call, config: Config, name: str, first: Path, named_by: Origin | None) -> str:
    home = call.services.home
    return await trio.to_thread.run_sync(queries.read_source, config, name, first, named_by, home)


async def _typed_file(call: Call, config: Config, request: Query, name: str) -> str:
    path, named_by = call.caller.path(name), None
    # The user chose the name, but inside a checkout its author chose where a link leads.
    if project := call.services.loader.project_path(call.caller, request.config):
        if Path(os.path.normpath(path)).is_relative_to(Path(project).parent):
            named_by = Origin(trust.PROJECT, Path(project))
    return await _read(call, config, name, path, named_by)


@operation(Query, audited=False)
async def prepare_query(call: Call, request: Query) -> Message:
    config = await call.load_config(request)
    defaults, choice = config.settings.defaults, request.choice
    name, source, output = request.name, request.source, None
    params = queries.read_params(request.params)
    mutation: bool | None = request.kind == "mutate"
    if request.kind == "alias":
        alias = queries.find_alias(config, name or "")
        params = queries.bind(alias, request.arguments) | params
        name, output = alias.query or alias.name, alias.format
        mutation = alias.command in ("change", "mutate") if alias.command or alias.file else None
        choice = replace(
            choice,
            server=choice.server or (None if choice.graph or choice.profile else alias.server),
            graph=choice.graph or alias.graph,
            branch=choice.branch or (None if choice.snapshot else alias.branch),
        )
        if alias.file:
            source = await _read(call, config, alias.file, alias.path, alias.origin)
    elif request.file is not None:
        source = await _typed_file(call, config, request, request.file)

    remote = locate.require_remote(locate.locate(config, choice, call.caller))
    if request.kind == "alias" and alias.graph and not (request.graph or remote.server):
        trust.check_alias(alias, remote.legacy)
    if mutation and remote.snapshot:
        raise CredError("usage", "a snapshot cannot be changed", "choose a branch with --branch")
    body = {"params": params or None, "branch": remote.branch, "snapshot": remote.snapshot}
    if source is not None:
        url = remote.url.child("mutate" if mutation else "query")
        fields: dict[str, object] = {"query": source, "name": name, **body}
    elif name and is_segment(name):
        url = remote.url.child("queries", name)
        fields = {**body, "expect_mutation": mutation}
    else:
        raise CredError(
            "usage",
            "a stored query's name must be one URL segment" if name else "no query was given",
            "give a stored query's name, -e SOURCE or --file F",
        )
    return {
        "choice": {"server": choice.server, "graph": choice.graph, "profile": choice.profile},
        "url": str(url),
        "body": json.dumps({key: value for key, value in fields.items() if value is not None}),
        "format": output or defaults.output or "table",
        "max_column_width": defaults.table_max_column_width,
        "cell_layout": defaults.table_cell_layout,
    }
