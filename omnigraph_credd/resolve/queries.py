"""From a query, a mutation or an alias to the request that runs it."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from omnigraph_credd.config import checkout
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Alias
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import Endpoint, is_segment
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import checks, from_flags, targets
from omnigraph_credd.resolve.model import Target, TargetFlags
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import PrepareQuery, PrepareQueryReply

_BOM = "\ufeff"
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True, slots=True)
class _Query:
    """What is to be run, once any alias has been filled in."""

    name: str | None
    params: dict[str, object]
    is_mutation: bool | None
    """None if only the server knows."""
    output: str | None = None


def prepare(
    config: Config, request: PrepareQuery, caller: Caller, project: str | None, home: Path
) -> PrepareQueryReply:
    """The HTTP request that the client then sends. `project` is the project's file. Blocks."""
    _check_is_text(request)
    flags = targets.flags_of(request)
    query = _Query(request.name, _read_params(request.params), request.kind == "mutate")
    alias = _find_alias(config, request.name or "") if request.kind == "alias" else None
    if alias:
        query = _from_alias(alias, request.arguments, query.params)
        flags = _flags_with(alias, flags)

    unchecked = from_flags.require_remote(from_flags.graph_for(config, flags, caller))
    steered_by = request.name if alias and not request.graph else None
    target = checks.check(unchecked, config, caller, flags, alias=steered_by)

    source = request.source
    if alias and alias.file:
        source = read_source(config, alias.file, alias.path, alias.origin, home)
    elif not alias and request.file is not None:
        path = caller.path(request.file)
        source = read_source(config, request.file, path, _checkout_around(path, project), home)
    url, body = _request_for(target, query, source)
    defaults = config.settings.defaults
    return {
        "choice": {"server": flags.server, "graph": flags.graph, "profile": flags.profile},
        "url": str(url),
        "body": json.dumps({key: value for key, value in body.items() if value is not None}),
        "format": query.output or defaults.output or "table",
        "max_column_width": defaults.table_max_column_width,
        "cell_layout": defaults.table_cell_layout,
    }


def _check_is_text(request: PrepareQuery) -> None:
    """A command line can hold any bytes, and those that are not UTF-8 would be sent garbled."""
    typed = [
        ("--params", request.params),
        ("-e", request.source),
        ("the query's name", request.name),
        ("--branch", request.branch),
        ("--snapshot", request.snapshot),
        *(("an argument", argument) for argument in request.arguments),
    ]
    for what, text in typed:
        if text and _UNDECODED_BYTE.search(text):
            raise CredError(
                "usage",
                f"{what} holds bytes that are not UTF-8, so nothing was sent",
                "convert it, as with: iconv -f WINDOWS-1252 -t UTF-8",
            )


def _from_alias(alias: Alias, arguments: Sequence[str], params: dict[str, object]) -> _Query:
    says_what_it_does = alias.command or alias.file
    is_mutation = alias.command in ("change", "mutate") if says_what_it_does else None
    bound = _bind(alias, arguments) | params
    return _Query(alias.query or alias.name, bound, is_mutation, alias.format)


def _flags_with(alias: Alias, flags: TargetFlags) -> TargetFlags:
    """A flag beats what the alias says."""
    return replace(
        flags,
        server=flags.server or (None if flags.graph or flags.profile else alias.server),
        graph=flags.graph or alias.graph,
        branch=flags.branch or (None if flags.snapshot else alias.branch),
        or_only_server=bool(flags.graph or not alias.graph),
    )


def _checkout_around(path: Path, project: str | None) -> Origin | None:
    """The user chose the name, but inside a checkout its author chose where a link leads."""
    if project and Path(os.path.normpath(path)).is_relative_to(Path(project).parent):
        return Origin(checkout.PROJECT, Path(project))
    return None


def _request_for(
    target: Target, query: _Query, source: str | None
) -> tuple[Endpoint, dict[str, object]]:
    if query.is_mutation and target.snapshot:
        raise CredError("usage", "a snapshot cannot be changed", "choose a branch with --branch")
    common = {"params": query.params or None, "branch": target.branch, "snapshot": target.snapshot}
    if source is not None:
        url = target.url.child("mutate" if query.is_mutation else "query")
        return url, {"query": source, "name": query.name, **common}
    if query.name and is_segment(query.name):
        url = target.url.child("queries", query.name)
        return url, {**common, "expect_mutation": query.is_mutation}
    raise CredError(
        "usage",
        "a stored query's name must be one URL segment" if query.name else "no query was given",
        "give a stored query's name, -e SOURCE or --file F",
    )


def _json(text: str) -> object:
    def finite(number: str) -> float:
        value = float(number)
        if math.isfinite(value):
            return value
        raise ValueError("JSON has no such number")

    try:
        return json.loads(text, parse_constant=finite, parse_float=finite)
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _read_params(text: str | None) -> dict[str, object]:
    cause = ""
    try:
        params = _json((text or "{}").lstrip(_BOM))
        if isinstance(params, dict):
            return params
    except ValueError as error:
        cause = f": {error}"  # It has a line and a column, and quotes none of the text.
    hint = """write it like '{"id": 7}', or name a file with @FILE"""
    raise CredError("usage", f"--params is not a JSON object{cause}", hint)


def _find_alias(config: Config, name: str) -> Alias:
    alias = config.settings.aliases.get(name)
    if alias:
        return alias
    raise CredError(
        "usage",
        f"there is no alias '{name}' (defined: {listing(config.settings.aliases)})",
        "add it under `aliases:` in the config",
    )


def _bind(alias: Alias, arguments: Sequence[str]) -> dict[str, object]:
    """An argument that parses as JSON is JSON; any other is text."""
    if len(arguments) > len(alias.args):
        raise CredError(
            "usage",
            f"the alias takes at most {len(alias.args)} arguments "
            f"({', '.join(alias.args) or 'none'}), but got {len(arguments)}",
            "quote an argument that has spaces",
        )
    params = dict(alias.params)
    for name, typed in zip(alias.args, arguments, strict=False):
        argument = typed.lstrip(_BOM)
        try:
            params[name] = _json(argument)
        except ValueError:
            params[name] = argument
    return params


def read_source(config: Config, name: str, first: Path, named_by: Origin | None, home: Path) -> str:
    """The text of a `.gq` file, looked for at `first` and then under `query.roots`. Blocks."""
    roots = config.settings.query
    candidates = [(first, [named_by])]
    if not os.path.isabs(os.path.expanduser(name)):
        candidates += [(root / name, [named_by, roots.origin]) for root in roots.roots]
    for path, namers in candidates:
        for namer in filter(None, namers):
            checkout.confine(path, namer, home)
        if files.stamp(path):
            return files.read_text(path)
    raise CredError(
        "usage",
        f"there is no file {name} in {listing({str(path.parent) for path, _ in candidates})}",
        "check its name, or add its folder to query.roots",
    )
