"""Presets for `agent`: their keys, and how one adds to another.

Ours are data, in `presets.yaml`. The user's have the same keys, under `presets:`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from pathlib import Path, PurePosixPath
from typing import Annotated

from omnigraph_credd.config import document, schema
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.scalars import Name, Segment, Url, Variable
from omnigraph_credd.config.schema import NOWHERE, Invalid
from omnigraph_credd.conventions.text import listing, near_miss
from omnigraph_credd.core.endpoint import BadUrl, Endpoint
from omnigraph_credd.core.hosts import HOW_TO_WRITE, HostRule
from omnigraph_credd.wire.errors import CredError


def _host(node: Node) -> str:
    try:
        return str(HostRule.parse(node.value))
    except BadUrl as problem:
        raise Invalid(f"this {problem}", HOW_TO_WRITE) from None


def _header(node: Node) -> str:
    if not re.fullmatch("[A-Za-z0-9-]{1,64}", node.value):
        raise Invalid("expected the name of a header", "write it like x-api-key or authorization")
    return str(node.value).lower()


def _url_path(node: Node) -> str:
    if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", node.value, re.ASCII):
        raise Invalid("expected the end of a URL's path", "write it like /v1")
    return str(node.value)


def _in_home(node: Node) -> str:
    path = PurePosixPath(node.value)
    if path.is_absolute() or not path.parts or {"..", "~"} & set(path.parts):
        raise Invalid("expected a path within the home", "write it like .config/tool/settings")
    return str(node.value)


Host = Annotated[str, _host]


@dataclass(frozen=True, slots=True, kw_only=True)
class BrokeredKey:
    login: Name | None = None
    url: Url | None = None
    """Where a key goes that is only in a variable, unless `url_variable` is set too."""
    header: Annotated[str, _header] | None = None
    url_variable: Variable | None = None
    path: Annotated[str, _url_path] | None = None
    """What the agent expects at the end of its base URL."""
    arguments: tuple[str, ...] | None = None
    """For the command, while the key is brokered. `{url}` stands for the base URL."""

    def over(self, lower: BrokeredKey | None) -> BrokeredKey:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(lower or self, **{k: value for k, value in own.items() if value is not None})


@dataclass(frozen=True, slots=True, kw_only=True)
class Preset:
    extends: Segment | None = None
    command: tuple[str, ...] = ()
    arguments: tuple[str, ...] = ()
    needs_mcp: bool = False
    hosts: tuple[Host, ...] = ()
    sign_in_hosts: tuple[Host, ...] = ()
    """They are open only while no key is brokered."""
    read: tuple[Path, ...] = ()
    write: tuple[Path, ...] = ()
    pass_env: tuple[Variable, ...] = ()
    env: dict[Variable, str] = field(default_factory=dict)
    home_files: dict[Annotated[str, _in_home], str] = field(default_factory=dict)
    keys: dict[Variable, BrokeredKey] = field(default_factory=dict)
    """By the variable in which the agent looks for its key."""
    origin: Origin = NOWHERE

    def over(self, lower: Preset) -> Preset:
        """Lists and mappings add up, and a command takes the place of the other."""
        keys = {name: key.over(lower.keys.get(name)) for name, key in self.keys.items()}
        return replace(
            self,
            command=self.command or lower.command,
            arguments=lower.arguments + self.arguments,
            needs_mcp=lower.needs_mcp or self.needs_mcp,
            hosts=lower.hosts + self.hosts,
            sign_in_hosts=lower.sign_in_hosts + self.sign_in_hosts,
            read=lower.read + self.read,
            write=lower.write + self.write,
            pass_env=lower.pass_env + self.pass_env,
            env=lower.env | self.env,
            home_files=lower.home_files | self.home_files,
            keys=lower.keys | keys,
        )


@dataclass(frozen=True)
class _PresetsFile:
    presets: dict[Segment, Preset]


def _read_ours() -> dict[str, Preset]:
    path = Path(__file__).with_name("presets.yaml")
    root = document.parse(path.read_text(encoding="utf-8"), Origin("built-in", path))
    return schema.read(root, _PresetsFile).presets


# They are read now, since an upgrade may replace the file while the daemon runs.
BUILT_IN = _read_ours()


def resolve(name: str, users: dict[str, Preset]) -> Preset:
    """A user's preset adds to the one that it `extends`, or else to ours of the same name."""
    preset = _with_bases(name, users, ())
    for variable, key in preset.keys.items():
        if not (key.login or key.url):
            problem = f"the key {variable} has neither a login nor a url"
            raise preset.origin.error(problem, "give it one, so that it has an endpoint")
    return preset


def is_of_model(login: str, endpoint: Endpoint, users: dict[str, Preset]) -> bool:
    """Whether its login is a model's key. A name that ours use could also be a graph server's."""
    ours = (key for preset in BUILT_IN.values() for key in preset.keys.values())
    if any(key.url and key.url.origin == endpoint.origin for key in ours):
        return True
    return any(key.login == login for each in users.values() for key in each.keys.values())


def _with_bases(name: str, users: dict[str, Preset], above: tuple[str, ...]) -> Preset:
    own = users.get(name)
    if own is None:
        if name in BUILT_IN:
            return BUILT_IN[name]
        names = BUILT_IN | users
        problem = f"there is no preset '{name[:128]}' (presets: {listing(names)})"
        nearest = near_miss(name, names)
        hint = f"did you mean '{nearest}'?" if nearest else "add it under presets: in credd.yaml"
        if above:
            raise users[above[-1]].origin.error(problem, hint)
        raise CredError("usage", problem, hint)
    if name in above:
        raise own.origin.error("this preset extends itself, by way of another", "remove `extends`")
    if own.extends is None or own.extends == name:
        return own.over(BUILT_IN.get(name, Preset()))
    return own.over(_with_bases(own.extends, users, (*above, name)))
