"""Names that `omnigraph` 0.14 and later would take for numbers or booleans. No I/O.

We read `graph: 2024` as a name, and so did its older releases. The newer ones refuse the file.
"""

from __future__ import annotations

from collections.abc import Iterator

import yaml

from omnigraph_credd.config import document
from omnigraph_credd.config.document import Key
from omnigraph_credd.config.edit import NOT_TEXT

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


def misread_names(text: str) -> list[yaml.Node]:
    """In the order of the file, which must have no anchors."""
    root = next(yaml.compose_all(text, document.yaml_loader()), None)
    return [
        node
        for node in (_names_under(root, ()) if root else ())
        if isinstance(node, yaml.ScalarNode) and not node.style and NOT_TEXT.match(node.value)
    ]


def with_names_quoted(text: str) -> str:
    for node in reversed(misread_names(text)):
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
