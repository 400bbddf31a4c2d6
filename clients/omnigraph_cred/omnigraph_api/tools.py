"""OmniGraph's own MCP endpoint, from 0.14 on. Each of its tools stands for one route.

A call is judged as a request to that route. An argument that is not listed here is refused, since
the route might heed one that the tool does not, such as `dry_run`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple
from urllib.parse import quote, urlencode

import msgspec

from omnigraph_cred.omnigraph_api import needs, requests
from omnigraph_cred.omnigraph_api.contracts import Contract
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.requests import Match
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import MAIN

Arguments = Mapping[str, msgspec.Raw]
"""Each value is kept as it was written, so that no number is rounded."""


class ServerTool(NamedTuple):
    method: str
    path: str
    """A name in braces is that of an argument."""
    takes: str = ""
    """Its other arguments."""
    may_be_stored: bool = False
    """Whether, with no `query`, it calls the stored query `name`."""


class RouteRequest(NamedTuple):
    method: str
    target: bytes
    body: bytes


_GRAPH = "/graphs/{graph}"
_STORED = f"{_GRAPH}/queries/{{name}}"
_PAGE = "kind type op page_token limit"
_CELL = "entity type id property branch"
_SOURCE = "query name params branch"
# On a route these are headers. They can only keep a write from happening.
_PRECONDITIONS = ("if_graph_commit", "if_match")

TOOLS = {
    "health": ServerTool("GET", "/healthz"),
    "graphs": ServerTool("GET", "/graphs/discovery"),
    "schema": ServerTool("GET", f"{_GRAPH}/schema"),
    "queries": ServerTool("GET", f"{_GRAPH}/queries"),
    "query": ServerTool("POST", f"{_GRAPH}/query", f"{_SOURCE} snapshot", may_be_stored=True),
    # In early releases `query` ran only stored queries, and this tool ran GQ.
    "read": ServerTool("POST", f"{_GRAPH}/query", f"{_SOURCE} snapshot"),
    "snapshot": ServerTool("GET", f"{_GRAPH}/snapshot", "branch"),
    "access": ServerTool("GET", f"{_GRAPH}/access", "branch target_branch"),
    "branches_list": ServerTool("GET", f"{_GRAPH}/branches", "detailed"),
    "branches_diff": ServerTool("GET", f"{_GRAPH}/branches/diff", f"source target {_PAGE}"),
    "branches_merge_base": ServerTool("GET", f"{_GRAPH}/branches/merge-base", "source target"),
    "commits_list": ServerTool("GET", f"{_GRAPH}/commits", "branch listing limit page_token"),
    "commits_get": ServerTool("GET", f"{_GRAPH}/commits/{{commit_id}}"),
    "commits_changes": ServerTool("GET", f"{_GRAPH}/commits/{{commit_id}}/changes", _PAGE),
    "diff": ServerTool("GET", f"{_GRAPH}/diff", f"from to {_PAGE}"),
    "changes_poll": ServerTool("GET", f"{_GRAPH}/changes", f"branch cursor start {_PAGE}"),
    "blobs_stat": ServerTool("HEAD", f"{_GRAPH}/blob", f"{_CELL} snapshot"),
    "mutate": ServerTool(
        "POST", f"{_GRAPH}/mutate", f"{_SOURCE} if_graph_commit", may_be_stored=True
    ),
    "load": ServerTool("POST", f"{_GRAPH}/load", "branch from mode data"),
    "blobs_clear": ServerTool("DELETE", f"{_GRAPH}/blob", f"{_CELL} if_match"),
    "branches_create": ServerTool("POST", f"{_GRAPH}/branches", "name from from_commit"),
    "branches_delete": ServerTool("DELETE", f"{_GRAPH}/branches/{{name}}"),
    "branches_merge": ServerTool("POST", f"{_GRAPH}/branches/merge", "source target"),
    "commits_publish": ServerTool("POST", f"{_GRAPH}/commits/{{commit_id}}/publish"),
    "commits_drop": ServerTool("DELETE", f"{_GRAPH}/commits/{{commit_id}}"),
}
TOOLS_FOR_STATIC_TOKEN = TOOLS | {"graphs": ServerTool("GET", "/graphs")}
"""Only someone who is signed in may discover graphs."""


def as_request(tool: ServerTool, arguments: Arguments) -> RouteRequest:
    """None of `arguments` is null."""
    is_stored = tool.may_be_stored and "query" not in arguments
    fields = dict(arguments)
    segments = [
        quote(_text_of(part[1:-1], fields), safe="") if part.startswith("{") else part
        for part in (_STORED if is_stored else tool.path).split("/")
    ]
    for name in list(fields):
        if name not in tool.takes.split():
            raise Refusal(400, f"the tool has no argument {name[:64]!r}")
        if name in _PRECONDITIONS:
            del fields[name]
    path = "/".join(segments)
    if tool.method == "POST":
        return RouteRequest("POST", path.encode(), msgspec.json.encode(fields))
    pairs = [(name, text) for name, value in fields.items() for text in _as_texts(name, value)]
    query = f"?{urlencode(pairs, quote_via=quote)}" if pairs else ""
    return RouteRequest(tool.method, (path + query).encode(), b"")


def _text_of(name: str, fields: dict[str, msgspec.Raw]) -> str:
    """Takes it out of `fields`."""
    try:
        return msgspec.json.decode(fields.pop(name), type=str)
    except (KeyError, ValueError):
        raise Refusal(400, f"the tool needs the argument '{name}', as a string") from None


def _as_texts(name: str, value: msgspec.Raw) -> list[str]:
    try:
        decoded = msgspec.json.decode(value, type=str | int | bool | list[str])
    except ValueError:
        raise Refusal(400, f"the argument '{name}' has the wrong type") from None
    if isinstance(decoded, list):
        return decoded
    return [decoded if isinstance(decoded, str) else bytes(value).decode()]


def sample_uses(
    tool: ServerTool, contract: Contract, place: Pin
) -> Iterator[tuple[Match, list[Need]]]:
    """Each route that it can stand for, with the least that a call on `place` needs."""
    for path in (tool.path, _STORED) if tool.may_be_stored else (tool.path,):
        sample = path.format(graph="g", name="n", commit_id="c")
        match = requests.match(contract, tool.method, requests.split(sample.encode()))
        names = ("branch", "source", "target", "name", "from", "to")
        fields: needs.Fields = dict.fromkeys(names, place.branch or MAIN)
        if place.snapshot and "snapshot" in tool.takes:
            fields = {"snapshot": place.snapshot}
        found = match.route.needs(fields)
        if path == _STORED:
            found += needs.of_stored_query(tool is TOOLS["mutate"], may_match=False)(fields)
        yield match, found
