"""From a query, a mutation or an alias to the request that runs it."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path

from omnigraph_credd.config import trust
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.locate import listing
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Alias
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError


def _json(text: str) -> object:
    def finite(number: str) -> float:
        if abs(value := float(number)) < float("inf"):
            return value
        raise ValueError("JSON has no such number")

    try:
        return json.loads(text, parse_constant=finite, parse_float=finite)
    except RecursionError:
        raise ValueError("nested too deeply") from None


def read_params(text: str | None) -> dict[str, object]:
    try:
        if isinstance(params := _json(text or "{}"), dict):
            return params
    except ValueError:
        pass
    raise CredError("usage", "--params is not a JSON object", """write it like '{"id": 7}'""")


def find_alias(config: Config, name: str) -> Alias:
    if alias := config.settings.aliases.get(name):
        return alias
    raise CredError(
        "usage",
        f"there is no alias '{name}' (defined: {listing(config.settings.aliases)})",
        "add it under `aliases:` in the config",
    )


def bind(alias: Alias, arguments: Sequence[str]) -> dict[str, object]:
    """An argument that parses as JSON is JSON; any other is text."""
    if len(arguments) > len(alias.args):
        raise CredError(
            "usage",
            f"the alias takes at most {len(alias.args)} arguments "
            f"({', '.join(alias.args) or 'none'}), but got {len(arguments)}",
            "quote an argument that has spaces",
        )
    params = dict(alias.params)
    for name, argument in zip(alias.args, arguments, strict=False):
        try:
            params[name] = _json(argument)
        except ValueError:
            params[name] = argument
    return params


def read_source(config: Config, name: str, first: Path, named_by: Origin | None, home: Path) -> str:
    """The text of a `.gq` file, looked for at `first` and then under `query.roots`. Blocks."""
    roots = config.settings.query
    places = [(first, [named_by])]
    if not os.path.isabs(os.path.expanduser(name)):
        places += [(root / name, [named_by, roots.origin]) for root in roots.roots]
    for path, namers in places:
        for namer in filter(None, namers):
            trust.confine(path, namer, home)
        if files.stamp(path):
            return files.read_text(path)
    raise CredError(
        "usage",
        f"there is no file {name} in {listing({str(path.parent) for path, _ in places})}",
        "check its name, or add its folder to query.roots",
    )
