"""What `omnigraph` refuses in a `config.yaml` that we accept, for `doctor` and `config check`.

Each refusal is a sentence with its file and line. `notes` and `findings` block.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import yaml

from omnigraph_credd.config import document, newer, newer_targets
from omnigraph_credd.config.document import Key, Node, Origin
from omnigraph_credd.config.edit import NOT_TEXT
from omnigraph_credd.config.omnigraph_cli.installed import InstalledRelease
from omnigraph_credd.conventions.findings import fine, warning
from omnigraph_credd.host import files
from omnigraph_credd.wire.messages import Finding

_NEWER_SECTIONS = ("version", "targets", "profiles", "aliases", "defaults")

# The values that have to be text. `*` stands for any name, or any item of a list.
_TEXT_VALUES = (
    ("targets", "*", "default_graph"),
    ("targets", "*", "auth", "command", "*"),
    ("targets", "*", "transport", "tls", "ca", "file"),
    ("aliases", "*", "target"),
    ("aliases", "*", "graph"),
    ("aliases", "*", "query"),
    ("defaults", "target"),
)

_CHECK = "omnigraph"
_SETUP = "run: omnigraph-cred setup omnigraph"


def notes(path: Path) -> list[str]:
    """What the releases that read this form of the file would refuse in it."""
    text, origin = files.text_or_empty(path), Origin("operator", path)
    root = document.parse(text, origin)
    if newer.is_newer_form(root):
        return list(_of_newer_releases(root, text, origin))
    return list(_of_older_releases(root, origin))


def findings(path: Path, release: InstalledRelease | None) -> Iterator[Finding]:
    text, origin = files.text_or_empty(path), Origin("operator", path)
    root = document.parse(text, origin)
    for name, target in root.entries_at("targets").items():
        program = newer_targets.our_helper_in(target.data())
        if program and not os.access(program, os.X_OK):
            yield warning(_CHECK, f"the target '{name}' runs {program}, which is gone", _SETUP)
    if release is None or not text:
        return
    if release.reads_targets:
        problem, fix = next(_of_newer_releases(root, text, origin), None), _SETUP
    else:
        problem, fix = next(_of_older_releases(root, origin), None), "correct that entry"
        if newer.is_newer_form(root):
            fix = f"upgrade omnigraph, or {_SETUP} --remove"
    if problem:
        yield warning(_CHECK, f"omnigraph {release} cannot use its config: {problem}", fix)
    else:
        yield fine(_CHECK, f"omnigraph {release} can read {path}")


def _has(node: Node, *key: str) -> bool:
    found = node.find(*key)
    return found is not None and found.value is not None


def uses_anchors(text: str) -> bool:
    return any(getattr(event, "anchor", None) for event in yaml.parse(text, document.YAML_LOADER))


def _of_older_releases(root: Node, origin: Origin) -> Iterator[str]:
    """For 0.7 to 0.13."""
    if newer.is_newer_form(root):
        yield origin.say("omnigraph before 0.14 does not read `targets`")
        return
    refuses = "omnigraph refuses the file for this:"
    for rival in ("server", "default_graph"):
        if _has(root, "defaults", rival) and _has(root, "defaults", "store"):
            yield root.entries["defaults"].origin.say(f"{refuses} `{rival}` beside `store`")
    for server in root.entries_at("servers").values():
        if not _has(server, "url"):
            yield server.origin.say(f"{refuses} a server with no `url`; `endpoint` will not do")
    for alias in root.entries_at("aliases").values():
        if not _has(alias, "server"):
            yield alias.origin.say(f"{refuses} an alias with no `server`")


def _of_newer_releases(root: Node, text: str, origin: Origin) -> Iterator[str]:
    """From 0.14 on. A key that is not ours may be a later release's, and so is not named."""
    refuses = "omnigraph 0.14 and later refuse the file for"
    for node in _our_keys(root):
        yield node.origin.say(f"{refuses} this key")
    version = root.find("version")
    if version is None or not version.plain:
        yield origin.say(f"{refuses} lack of `version: 1`")
    if uses_anchors(text):
        yield origin.say(f"{refuses} its YAML anchors")
        return
    for name in _misread_names(text):
        at_name = origin._replace(line=name.start_mark.line + 1)
        yield at_name.say(f"{refuses} the name {name.value}, which needs quotes")


def _our_keys(root: Node) -> Iterator[Node]:
    is_newer = newer.is_newer_form(root)
    for key, node in root.entries.items():
        if key in newer.ALL_OUR_SECTIONS or not (is_newer or key in _NEWER_SECTIONS):
            yield node
    yield from filter(None, (root.find("defaults", key) for key in newer.OUR_DEFAULTS))
    yield from (
        profile for profile in root.entries_at("profiles").values() if not profile.find("api")
    )
    for alias in root.entries_at("aliases").values():
        if alias.find("target"):
            yield from filter(None, map(alias.find, newer.OUR_ALIAS_KEYS))
        else:
            yield alias


def _misread_names(text: str) -> list[yaml.Node]:
    """In the order of the file, which must have no anchors.

    We read `graph: 2024` as a name, as the older releases did. The newer ones refuse the file.
    """
    root = next(yaml.compose_all(text, document.YAML_LOADER), None)
    return [
        node
        for node in (_names_under(root, ()) if root else ())
        if isinstance(node, yaml.ScalarNode) and not node.style and NOT_TEXT.match(node.value)
    ]


def with_names_quoted(text: str) -> str:
    for node in reversed(_misread_names(text)):
        text = f"{text[: node.start_mark.index]}'{node.value}'{text[node.end_mark.index :]}"
    return text


def _names_under(node: yaml.Node, key: Key) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        has_names = key in (("targets",), ("aliases",))
        for name, value in node.value:
            yield name
            yield from _names_under(value, (*key, "*" if has_names else name.value))
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _names_under(item, (*key, "*"))
    elif key in _TEXT_VALUES:
        yield node
