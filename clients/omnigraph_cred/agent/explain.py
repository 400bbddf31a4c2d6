"""`agent --explain`: what would be open. It runs nothing, opens no lease and writes no file."""

from __future__ import annotations

import os
import shlex
import textwrap
from collections.abc import Iterable, Iterator
from typing import TypedDict

from omnigraph_cred.agent import surroundings
from omnigraph_cred.agent.terms import Terms
from omnigraph_cred.sandbox import plan
from omnigraph_cred.sandbox.protection import Protection
from omnigraph_cred.sandbox.sandbox import survey_of
from omnigraph_cred.sandbox.view import Kind

_ALL_VARIABLES = "all of yours, but those that hold a token"


class Explanation(TypedDict):
    """None stands for what is not limited."""

    command: list[str]
    home: str | None
    writable: list[str]
    protected: list[str]
    readable: list[str]
    hidden: list[str]
    variables: list[str] | None
    hosts: list[str] | None
    keys: list[dict[str, str]]


def explanation(terms: Terms) -> Explanation:
    layout = terms.layout
    view = plan.opened_view(layout)
    protected = Protection(layout, view, survey_of(layout)).paths if terms.preset else []
    variables = surroundings.variables(terms, os.environ, {})
    return {
        "command": list(terms.command),
        "home": str(layout.own_home) if layout.own_home else None,
        "writable": list(map(str, view.mounted(Kind.WRITE))),
        "protected": list(map(str, protected)),
        "readable": list(map(str, view.mounted(Kind.READ))),
        "hidden": list(map(str, layout.hidden)),
        "variables": sorted(variables) if terms.preset else None,
        "hosts": list(map(str, terms.hosts)) if layout.has_own_network else None,
        "keys": [
            {"variable": key.fields["variable"], "from": key.origin, "url": str(key.endpoint)}
            for key in terms.ports.keys.values()
        ],
    }


def lines(explained: Explanation) -> Iterator[str]:
    keys = [f"{key['variable']}: {key['from']}, for {key['url']}" for key in explained["keys"]]
    variables, hosts = explained["variables"], explained["hosts"]
    sections = {
        "Command": [shlex.join(explained["command"])] if explained["command"] else [],
        "Home": [explained["home"] or "yours, read-only"],
        "Writable": [*explained["writable"], "a /tmp of its own"],
        "Protected": explained["protected"],
        "Readable": explained["readable"],
        "Hidden": [*explained["hidden"], "your tokens, keyrings and sockets"],
        "Variables": [_ALL_VARIABLES] if variables is None else _wrapped(variables),
        "Network": ["every host"] if hosts is None else ["the lease", *hosts],
        "Keys": keys,
    }
    for heading, items in sections.items():
        for number, item in enumerate(items):
            yield f"{'' if number else heading + ':':<11}{item}"


def _wrapped(names: Iterable[str]) -> list[str]:
    return textwrap.wrap(" ".join(names) + ", and the lease's", 88)
