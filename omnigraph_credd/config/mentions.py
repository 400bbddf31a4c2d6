"""Renames or removes a server in one config file, with the keys that mention it. No I/O."""

from __future__ import annotations

from collections.abc import Iterator

from omnigraph_credd.config import newer_targets
from omnigraph_credd.config.document import Key
from omnigraph_credd.config.edit import Editor

_DEFAULTS = ("defaults", "cli")
_NAMED = ("graphs", "aliases", "profiles")
_SERVER_KEYS = ("server", "target")
_GRAPH_KEYS = ("graph", "default_graph")
"""Their values may be SERVER/GRAPH."""


def _entries(editor: Editor, name: str) -> Iterator[Key]:
    if editor.has("servers", name):
        yield "servers", name
    if editor.get("targets", name, "kind") == "server":
        yield "targets", name


def _mentions(editor: Editor, name: str) -> Iterator[Key]:
    holders: list[Key] = [(section,) for section in _DEFAULTS]
    holders += [(section, entry) for section in _NAMED for entry in editor.keys(section)]
    for holder in holders:
        for key in editor.keys(*holder):
            value = editor.get(*holder, key)
            is_graph_there = key in _GRAPH_KEYS and str(value).startswith(f"{name}/")
            if is_graph_there or (key in _SERVER_KEYS and value == name):
                yield (*holder, key)


def dependents(editor: Editor, name: str) -> list[str]:
    """The graphs, aliases and profiles that would lose their server."""
    return [".".join(key[:2]) for key in _mentions(editor, name) if key[0] in _NAMED]


def remove(editor: Editor, name: str, graph_entries: set[str]) -> None:
    """Its entry goes, and so does a default that is this server or a graph on it."""
    for key in list(_mentions(editor, name)):
        editor.remove(*key)
        if key[-1] in _SERVER_KEYS:
            for graph_key in _GRAPH_KEYS:
                graph = str(editor.get(*key[:-1], graph_key))
                if graph not in graph_entries and "/" not in graph:
                    editor.remove(*key[:-1], graph_key)
    for key in list(_entries(editor, name)):
        editor.remove(*key)


def rename(editor: Editor, old: str, new: str) -> None:
    for key in list(_mentions(editor, old)):
        editor.set(key, new + editor.get(*key).removeprefix(old))
    for target in editor.keys("targets"):
        command = ("targets", target, "auth", "command")
        if newer_targets.our_helper_in(editor.get("targets", target)):
            words = editor.get(*command)
            if words[2:3] == [old]:
                editor.set(command, [*words[:2], new, *words[3:]])
    for key in list(_entries(editor, old)):
        editor.rename(key, new)


def keychain_sources(editor: Editor, service: str, key: Key = ("servers",)) -> Iterator[Key]:
    """The keys of the sources that name this keychain item."""
    for child in editor.keys(*key):
        if child == "keychain" and editor.get(*key, child) == service:
            yield (*key, child)
        else:
            yield from keychain_sources(editor, service, (*key, child))
