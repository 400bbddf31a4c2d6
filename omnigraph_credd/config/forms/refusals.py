"""What `omnigraph` refuses in a `config.yaml` that we accept. Each is a sentence with its place."""

from __future__ import annotations

from collections.abc import Iterator

import yaml

from omnigraph_credd.config import document, newer
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.forms import quoting

_NEWER_SECTIONS = ("version", "targets", "profiles", "aliases", "defaults")


def _has(node: Node, *key: str) -> bool:
    found = node.find(*key)
    return found is not None and found.value is not None


def uses_anchors(text: str) -> bool:
    return any(getattr(event, "anchor", None) for event in yaml.parse(text, document.yaml_loader()))


def of_older_releases(text: str, origin: Origin) -> Iterator[str]:
    """For 0.7 to 0.13."""
    root = document.parse(text, origin)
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


def of_newer_releases(text: str, origin: Origin) -> Iterator[str]:
    """From 0.14 on. A key that is not ours may be a later release's, and so is not named."""
    root = document.parse(text, origin)
    refuses = "omnigraph 0.14 and later refuse the file for"
    for node in _our_keys(root):
        yield node.origin.say(f"{refuses} this key")
    version = root.find("version")
    if version is None or not version.plain:
        yield origin.say(f"{refuses} lack of `version: 1`")
    if uses_anchors(text):
        yield origin.say(f"{refuses} its YAML anchors")
        return
    for name in quoting.misread_names(text):
        place = origin._replace(line=name.start_mark.line + 1)
        yield place.say(f"{refuses} the name {name.value}, which needs quotes")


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
