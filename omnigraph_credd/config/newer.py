"""Reads the newer form as our own keys. A key that we have no use for is passed over in silence,
since a later release of `omnigraph` may add any.
"""

from __future__ import annotations

import typing
from collections import Counter
from dataclasses import dataclass, field

from omnigraph_credd.config.document import Node
from omnigraph_credd.config.model import Format
from omnigraph_credd.config.newer_targets import our_helper_in
from omnigraph_credd.conventions.releases import NEWER_OUTPUTS

# Keys of ours that people may still have in such a file. They go on working there.
OUR_SECTIONS = (
    *("servers", "graphs", "clusters", "credentials", "presets", "serve", "query"),
    *("operator", "cli", "server"),
)
ALL_OUR_SECTIONS = (*OUR_SECTIONS, "project", "policy", "queries", "auth")
"""With those that only a file with no version may have."""
OUR_DEFAULTS = (
    *("server", "graph", "default_graph", "store", "branch", "actor"),
    *("output_format", "table_max_column_width", "table_cell_layout"),
)
OUR_ALIAS_KEYS = ("server", "args", "format", "branch", "command", "name")
_SHARED_ALIAS_KEYS = ("graph", "query", "params")


@dataclass(frozen=True, slots=True)
class Targets:
    """What a file in the newer form names, beyond what becomes our own keys."""

    servers: frozenset[str] = frozenset()
    """The targets of kind `server`."""
    foreign: dict[str, str] = field(default_factory=dict)
    """The other targets, which only `omnigraph` can reach, each with a word for its kind."""
    managed_profiles: frozenset[str] = frozenset()
    with_own_token: frozenset[str] = frozenset()
    """The servers whose token `omnigraph` gets from a place that is not ours to read."""
    direct: dict[str, object] = field(default_factory=dict)
    """The targets that are a graph on this machine, as they are written."""
    former_names: dict[str, str] = field(default_factory=dict)
    """By target, the name that it had before `omnigraph` renamed it."""


def _text(node: Node, *key: str) -> str | None:
    found = node.find(*key)
    return found.value if found and isinstance(found.value, str) else None


def is_newer_form(root: Node) -> bool:
    has_version = root.find("version") is not None
    return bool(
        (has_version and root.find("targets"))
        or any(target.find("kind") for target in root.entries_at("targets").values())
        or any(profile.find("api") for profile in root.entries_at("profiles").values())
        or root.find("defaults", "target")
        or (has_version and _text(root, "defaults", "output") in NEWER_OUTPUTS)
    )


def has_no_form(root: Node) -> bool:
    """Whether the file is empty, or has a version and only keys that both forms have."""
    if not root.find("version"):
        return not root.entries
    shared = {"defaults": {"output"}, "aliases": set(), "profiles": set(), "version": set()}
    return all(
        key in shared and set(node.entries) <= shared[key] for key, node in root.entries.items()
    )


def translate(root: Node) -> tuple[Node, Targets]:
    ours = OUR_SECTIONS if root.find("version") else ALL_OUR_SECTIONS
    sections = _only(root, ours)

    servers, foreign, direct, with_own_token = {}, {}, {}, set()
    for name, target in root.entries_at("targets").items():
        kind = _text(target, "kind")
        if kind == "server":
            servers[name] = _server(target)
            if not servers[name].find("auth") and not our_helper_in(target.data()):
                with_own_token.add(name)
        else:
            foreign[name] = kind if kind in ("managed", "direct") else "newer kind of"
            if kind == "direct":
                direct[name] = target.data()
    profiles = root.entries_at("profiles")
    managed = {name for name, profile in profiles.items() if not _is_our_profile(profile)}
    targets = Targets(
        frozenset(servers),
        foreign,
        frozenset(managed),
        frozenset(with_own_token),
        direct,
        _former_names(root),
    )

    for name, server in root.entries_at("servers").items():
        servers[name] = add_to_server(servers.get(name), server)
    translated = {
        "servers": servers,
        "profiles": {name: node for name, node in profiles.items() if name not in managed},
        "aliases": {name: _alias(alias) for name, alias in root.entries_at("aliases").items()},
        "defaults": _defaults(root.find("defaults") or Node({}, root.origin)),
    }
    for section, entries in translated.items():
        if entries:
            sections[section] = Node(entries, (root.find(section) or root).origin)
    return Node(sections, root.origin), targets


def _former_names(root: Node) -> dict[str, str]:
    """A rename leaves the old name in the helper's command. A copied target tells nothing."""
    targets = {name: target.data() for name, target in root.entries_at("targets").items()}
    asks_for = {
        name: str(target["auth"]["command"][-1])
        for name, target in targets.items()
        if our_helper_in(target) and len(target["auth"]["command"]) == 3
    }
    askers = Counter(asks_for.values())
    return {name: old for name, old in asks_for.items() if old not in targets and askers[old] == 1}


def add_to_server(lower: Node | None, upper: Node) -> Node:
    """Each key of `upper` replaces the one of `lower` whole: two `auth` blocks never mix."""
    if lower is None or not (isinstance(lower.value, dict) and isinstance(upper.value, dict)):
        return upper
    return Node(lower.entries | upper.entries, upper.origin)


def _only(node: Node, keys: tuple[str, ...]) -> dict[str, Node]:
    return {key: child for key, child in node.entries.items() if key in keys}


def _is_our_profile(profile: Node) -> bool:
    return not profile.find("api") and bool(_only(profile, ("server", "cluster", "store")))


def _server(target: Node) -> Node:
    entry = _only(target, ("default_graph",))
    endpoint = target.find("endpoint")
    if endpoint:
        entry["url"] = endpoint
    auth = _auth(target)
    if auth:
        entry["auth"] = auth
    ca_file = target.find("transport", "tls", "ca", "file")
    if ca_file:
        entry["ca_file"] = ca_file
        if _text(target, "transport", "tls", "ca", "mode") == "replace":
            entry["ca_only"] = Node("true", ca_file.origin)
    return Node(entry, target.origin)


def _auth(target: Node) -> Node | None:
    """None leaves it to the server's login. An `exec` command is never run: it may be ourselves."""
    provider, source = _text(target, "auth", "provider"), target.find("auth", "source")
    if provider == "anonymous":
        return Node({"none": Node({}, target.origin)}, target.origin)
    if provider != "token" or source is None or not _only(source, ("env", "file")):
        return None
    token = Node(_only(source, ("env", "file")), source.origin)
    return Node({"bearer": Node({"token": token}, source.origin)}, source.origin)


def _alias(alias: Node) -> Node:
    entry = _only(alias, (*_SHARED_ALIAS_KEYS, *OUR_ALIAS_KEYS))
    target = alias.find("target")
    if target:
        entry["server"] = target
    return Node(entry, alias.origin)


def _defaults(defaults: Node) -> dict[str, Node]:
    entries = _only(defaults, OUR_DEFAULTS)
    target = defaults.find("target")
    if target:
        entries["server"] = target
    if _text(defaults, "output") in typing.get_args(Format):
        entries["output"] = defaults.entries["output"]
    return entries
