"""Brings either dialect to the canonical keys of `model`. Nothing after this asks which it was,
except that a layer says how it merges and how its trespasses are met.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from omnigraph_credd.config import document, newer, schema
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.model import Settings
from omnigraph_credd.config.schema import Report

URL_SPELLINGS = ("url", "endpoint")
_REMOVED_IN_1 = {
    "project": "remove it: nothing reads it",
    "policy": "move it to graphs.<name>.policy",
    "queries": "move it to graphs.<name>.queries",
    "auth": "name a source under servers.<name>.auth in the operator config",
}
_PASSWORD_URL = re.compile(r"\s*[a-zA-Z][a-zA-Z0-9+.-]{0,31}://[^/?#:]*:[^/?#]*@")
_MIGRATE = "or run: omnigraph-cred config migrate"


@dataclass(frozen=True, slots=True)
class Layer:
    tree: Node
    report: Report
    legacy: bool = True
    size: int = 0
    """In nodes, as a measure of the memory that caching it takes."""
    targets: newer.Targets | None = None
    """Set if the file is a `config.yaml` in the newer form."""
    is_blank: bool = False
    """Whether the file has nothing yet that is of one form and not of the other."""


def read_layer(text: str, origin: Origin, *, may_have_targets: bool = False) -> Layer:
    """One config file, with its problems noted in the report. Unreadable YAML raises."""
    root = document.parse(text, origin)
    version = root.find("version")
    if version is not None and version.value != "1":
        raise version.origin.error(
            "this release reads `version: 1`, or a file with no version", "upgrade omnigraph-credd"
        )
    report = Report(strict=version is not None)
    is_blank = newer.has_no_form(root)
    targets = None
    if may_have_targets and newer.is_newer_form(root):
        root, targets = newer.translate(root)
    size = 0
    for node in root.walk():
        size += 1 + (len(node.value) // 256 if isinstance(node.value, str) else 0)
        # `omnigraph` allows any text as a parameter, and the newer form is its file.
        is_omnigraphs_param = targets is not None and node.origin.key[:3:2] == ("aliases", "params")
        if (
            isinstance(node.value, str)
            and _PASSWORD_URL.match(node.value)
            and not is_omnigraphs_param
        ):
            hint = "remove it, and store the secret with: omnigraph-cred login NAME"
            report.error(node.origin, "a URL must not hold a password", hint)
            node.value = schema.WRONG
    entries = {key: node for key, node in root.entries.items() if key != "version"}
    respelled = _Respelling(report).file(Node(entries, root.origin))
    tree = schema.check(respelled, Settings, report)
    return Layer(tree, report, version is None, size, targets, is_blank)


def _copy(node: Node) -> Node:
    """A mapping that may be changed, although YAML aliases share the original."""
    return Node(dict(node.value), node.origin) if isinstance(node.value, dict) else node


def _open(parent: Node, key: str) -> Node:
    """The changeable mapping under `key`; a detached empty one if there is none."""
    child = parent.entries.get(key)
    if child is None or not isinstance(child.value, dict):
        return Node({}, parent.origin)
    parent.entries[key] = child = _copy(child)
    return child


def _each(parent: Node, key: str) -> list[Node]:
    section = _open(parent, key)
    return [_open(section, name) for name in list(section.entries)]


class _Respelling:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._older: dict[str, Origin] = {}

    def file(self, root: Node) -> Node:
        for key, hint in _REMOVED_IN_1.items():
            self._legacy_only(root, key, hint)
        self._defaults(root)
        self._serve(root)
        for server in _each(root, "servers"):
            self._rename(server, "endpoint", "url")
            auth = _open(server, "auth")
            none = auth.find("none")
            if none and none.value is None:
                auth.entries["none"] = Node({}, none.origin)
        for graph in _each(root, "graphs"):
            self._graph(graph)
        for alias in _each(root, "aliases"):
            self._alias(alias)
        if self._older:
            self._report.warn(
                next(iter(self._older.values()))._replace(key=()),
                f"deprecated keys ({', '.join(self._older)}); see: omnigraph-cred config migrate",
            )
        return root

    def _legacy_only(self, parent: Node, key: str, hint: str) -> None:
        if self._report.strict and key in parent.entries:
            node = parent.entries.pop(key)
            self._report.error(node.origin, "not a key of version 1", f"{hint}, {_MIGRATE}")

    def _put(self, parent: Node, key: str, node: Node | None) -> None:
        if node is None or node.value is None:
            return
        other = parent.entries.get(key)
        if other is None or other.value is None:
            parent.entries[key] = node
        elif other.data() != node.data():
            spelled = ".".join(other.origin.key)
            self._report.error(
                node.origin, f"means the same as {spelled}, but differs", "keep one of the two"
            )

    def _rename(self, parent: Node, old: str, new: str) -> None:
        self._put(parent, new, parent.entries.pop(old, None))

    def _take_older(self, parent: Node, key: str, note: str) -> Node | None:
        node = parent.entries.pop(key, None)
        if node is None or node.value is None:
            return None
        self._older.setdefault(note, node.origin)
        return _copy(node)

    def _section(self, node: Node | None) -> Node | None:
        """A section that is about to be folded into another, if it is a mapping."""
        if node is None or node.value is None:
            return None
        if isinstance(node.value, dict):
            return _copy(node)
        self._report.error(node.origin, "expected a mapping", "put `key: value` lines under it")
        return None

    def _defaults(self, root: Node) -> None:
        defaults = self._section(root.entries.pop("defaults", None)) or Node({}, root.origin)
        cli = self._section(self._take_older(root, "cli", "cli is now defaults"))
        for section in filter(None, (defaults, cli)):
            self._rename(section, "output_format", "output")
            self._rename(section, "default_graph", "graph")
        operator = self._section(root.entries.pop("operator", None))
        if operator:
            self._put(defaults, "actor", operator.entries.pop("actor", None))
            schema.check(operator, _Operator, self._report)
        if cli:
            # `omnigraph` puts `cli` ahead of the operator's settings.
            defaults.entries.update({k: v for k, v in cli.entries.items() if v.value is not None})
        if defaults.entries:
            root.entries["defaults"] = defaults

    def _serve(self, root: Node) -> None:
        old = self._take_older(root, "server", "server is now serve")
        if old:
            graph = old.entries.pop("graph", None)
            if graph:
                self._put(old, "graphs", Node([graph] if graph.value else None, graph.origin))
            if root.find("serve") and isinstance(old.value, dict):
                serve = _open(root, "serve")
                for key, node in old.entries.items():
                    self._put(serve, key, node)
            else:
                self._put(root, "serve", old)
        auth = _open(_open(root, "serve"), "auth")
        self._rename(auth, "oauth", "oidc")
        oidc = auth.find("oidc")
        if oidc and isinstance(oidc.value, dict):
            auth.entries["oidc"] = Node([oidc], oidc.origin)

    def _graph(self, graph: Node) -> None:
        hint = "declare a server in the operator config and name it with `server:`"
        self._legacy_only(graph, "bearer_token_env", hint)
        uri = graph.find("uri")
        if uri and isinstance(uri.value, str) and re.match("(?i)https?://", uri.value):
            self._legacy_only(graph, "uri", hint)
        else:
            self._put(graph, "storage", self._take_older(graph, "uri", "uri is now storage"))
        storage = graph.find("storage")
        if storage and isinstance(storage.value, str):
            graph.entries["storage"] = Node({"uri": storage}, storage.origin)

    def _alias(self, alias: Node) -> None:
        file = alias.entries.pop("file", None)
        if file:
            self._report.error(file.origin, "unknown key", "the nearest known key is 'query'")
        query = alias.find("query")
        if query and isinstance(query.value, str) and query.value.lower().endswith(".gq"):
            if self._report.strict:
                hint = f"store it under graphs.<name>.queries and give its name here, {_MIGRATE}"
                self._report.error(query.origin, "version 1 takes no .gq path here", hint)
            alias.entries["file"] = alias.entries.pop("query")


@dataclass(frozen=True)
class _Operator:
    actor: str | None = None
