"""The server's instructions. Claude Code shows a model only the first 2,048 characters."""

from __future__ import annotations

from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire import op

EXAMPLE_SCHEMA = "node Person { name: String @key  age: I32? }  edge Knows: Person -> Person"
READS = (
    "query adults($min: I32) { match { $p: Person  $p.age >= $min } "
    "return { $p.name, $p.age } order { $p.age desc } limit 20 }",
    "query friends($name: String) { match { $p: Person { name: $name }  $p knows $f } "
    "return { $f.name as friend } }",
    "query total() { match { $p: Person } return { count($p) as people } }",
)
WRITES = (
    "query add($name: String, $age: I32) { insert Person { name: $name, age: $age } }",
    "query link($name: String, $other: String) { insert Knows { from: $name, to: $other } }",
    "query edit($name: String, $age: I32) { update Person set { age: $age } where name = $name }",
    "query forget($name: String) { delete Person where name = $name }",
)


def is_only_stored(scope: op.ScopeFields) -> bool:
    return bool(scope["queries"] or scope.get("stored_only"))


def instructions(scope: op.ScopeFields) -> str:
    name = "/".join(filter(None, (scope["server"], scope["graph"])))
    paragraphs = [f"These tools use the OmniGraph graph {name or 'of the person'}. {_place(scope)}"]
    if not is_only_stored(scope):
        paragraphs += [
            "Use a tool that is made for your task, if there is one. Otherwise call `schema`, and "
            "write GQ. Pass values in `params`. In `match`, an edge's name begins in lower case. "
            f"With the schema `{EXAMPLE_SCHEMA}`:",
            "\n".join(["For `query`:", *READS]),
        ]
        if scope["write"]:
            paragraphs.append("\n".join(["For `mutate`:", *WRITES]))
    return "\n\n".join(paragraphs)


def _place(scope: op.ScopeFields) -> str:
    if scope["write"] == MAIN:
        return "You read and write the branch 'main', where each write takes effect at once."
    if scope["write"]:
        return (
            f"You read and write the branch '{scope['write']}', and can change no other. "
            "A person will review your changes, and merge them or not."
        )
    if scope["snapshot"]:
        return f"You can only read, at the snapshot '{scope['snapshot']}'."
    return f"You can only read, on the branch '{scope['branch'] or MAIN}'."
