"""The tools that a lease offers, and the request that a call of each one makes. No I/O."""

from __future__ import annotations

import functools
import hashlib
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import jsonschema
import msgspec

from omnigraph_cred.mcp.graph import GraphRequest
from omnigraph_cred.mcp.results import ToolError
from omnigraph_cred.omnigraph_api.catalog import Parameter, Query

Schema = dict[str, Any]

# Clients allow 64 characters, and put a prefix such as `mcp__omnigraph__` in front.
_LONGEST_NAME = 48
_DIGEST_LENGTH = 6
_LONGEST_PROBLEM = 300
_BY_KIND: dict[str, Schema] = {
    "string": {"type": "string"},
    "bool": {"type": "boolean"},
    "int": {"type": "integer"},
    "bigint": {
        "anyOf": [{"type": "integer"}, {"type": "string", "pattern": "^-?[0-9]+$"}],
        "description": "A 64-bit integer. Write one above 2^53 as a string.",
    },
    "float": {"type": "number"},
    "date": {"type": "string", "description": "A date, such as 2026-01-31."},
    "datetime": {"type": "string", "description": "A time, such as 2026-01-31T09:30:00Z."},
    "blob": {"type": "string", "description": "Bytes: `base64:` and then the data."},
}
_REPLACES = (
    "An `insert` or a load on a key that exists replaces the whole row, so each property that you "
    "leave out becomes null. To change some properties, use `update`. Each edge that you add is a "
    "new one, even between nodes that are already linked."
)


class ListedParameter(Parameter):
    default: msgspec.Raw = msgspec.Raw()


class ListedQuery(Query):
    params: list[ListedParameter] = msgspec.field(default_factory=list)  # type: ignore[assignment]
    tool_name: str | None = None
    instruction: str | None = None


@dataclass(frozen=True)
class Tool:
    name: str
    description: str
    properties: Mapping[str, Schema]
    required: Sequence[str]
    is_write: bool
    path: str
    body_for: Callable[[dict[str, Any]], Mapping[str, object] | None]

    @property
    def input_schema(self) -> Schema:
        return {
            "type": "object",
            "properties": dict(self.properties),
            "required": list(self.required),
            "additionalProperties": False,
        }

    @functools.cached_property
    def _validator(self) -> jsonschema.Draft202012Validator:
        return jsonschema.Draft202012Validator(self.input_schema)

    def request_for(self, arguments: dict[str, Any]) -> GraphRequest:
        """An argument that may be left out may also be null."""
        optional = self.properties.keys() - set(self.required)
        checked = {k: v for k, v in arguments.items() if v is not None or k not in optional}
        problem = next(self._validator.iter_errors(checked), None)
        if problem:
            where = f" at `{problem.json_path[2:]}`" if problem.path else ""
            # The message begins with the value, which may be huge.
            said = problem.message[-_LONGEST_PROBLEM:]
            takes = ", ".join(self.properties) or "no argument"
            raise ToolError(f"Wrong arguments{where}: {said}. `{self.name}` takes: {takes}.")
        return GraphRequest(self.path, self.body_for(arguments), self.is_write)


def _gq_tool(name: str, description: str, *, is_write: bool) -> Tool:
    properties = {
        "query": {"type": "string", "description": "One GQ declaration: `query name(…) { … }`."},
        "params": {"type": "object", "description": "A value for each parameter, without `$`."},
    }
    return Tool(name, description, properties, ["query"], is_write, f"/{name}", dict)


def _load_body(arguments: dict[str, Any]) -> Mapping[str, object]:
    return {
        "mode": "merge",
        "data": msgspec.json.Encoder().encode_lines(arguments["rows"]).decode(),
    }


_ROWS: Schema = {
    "type": "array",
    "minItems": 1,
    "items": {"type": "object"},
    "description": 'A node is {"type": "Person", "data": {"name": "Ada"}}. An edge is {"edge": '
    '"Knows", "from": "Ada", "to": "Bob", "data": {}}, with the keys of its nodes.',
}
_SCHEMA = "Show the graph's types of nodes and edges, and their properties. Call it before `query`."
_LOAD = "Add or replace many nodes and edges at once, in one commit. It removes no row."
BUILT_IN = (
    Tool("schema", _SCHEMA, {}, [], False, "/schema", lambda _: None),
    _gq_tool("query", "Read the graph with a GQ query.", is_write=False),
    _gq_tool(
        "mutate",
        f"Change your branch with GQ: insert, update or delete. {_REPLACES}",
        is_write=True,
    ),
    Tool("load", f"{_LOAD} {_REPLACES}", {"rows": _ROWS}, ["rows"], True, "/load", _load_body),
)


def offered(queries: Sequence[ListedQuery], *, may_write: bool, only_stored: bool) -> list[Tool]:
    names = _names_for(queries)
    stored = [_stored_tool(query, names[query.name]) for query in queries]
    listed = [*(() if only_stored else BUILT_IN), *sorted(stored, key=lambda tool: tool.name)]
    return [tool for tool in listed if may_write or not tool.is_write]


def _names_for(queries: Sequence[ListedQuery]) -> dict[str, str]:
    """A name that is taken or does not fit gets a digest of the query's own, whatever the order."""
    wished = {query.name: query.tool_name or query.name for query in queries}
    takers = Counter([*wished.values(), *(tool.name for tool in BUILT_IN)])
    names = {}
    for query, wish in wished.items():
        fitting = re.sub("[^A-Za-z0-9_-]", "_", wish)[:_LONGEST_NAME]
        if fitting != wish or takers[wish] > 1:
            digest = hashlib.sha256(query.encode()).hexdigest()[:_DIGEST_LENGTH]
            fitting = f"{fitting[: _LONGEST_NAME - _DIGEST_LENGTH - 1]}_{digest}"
        names[query] = fitting
    return names


def _stored_tool(query: ListedQuery, name: str) -> Tool:
    said = "\n\n".join(filter(None, (query.description, query.instruction)))
    return Tool(
        name=name,
        description=said or f"Run the stored {'mutation' if query.mutation else 'query'}.",
        properties={parameter.name: _schema_of(parameter) for parameter in query.params},
        required=[each.name for each in query.params if not (each.nullable or each.default)],
        is_write=query.mutation,
        path=f"/queries/{quote(query.name, safe='')}",
        body_for=lambda arguments: {"params": arguments, "expect_mutation": query.mutation},
    )


def _schema_of(parameter: Parameter) -> Schema:
    """A kind that a later release adds is left to the server to check."""
    if parameter.kind == "list":
        return {"type": "array", "items": _BY_KIND.get(parameter.item_kind or "", {})}
    if parameter.kind == "vector":
        size = parameter.vector_dim
        bounds = {"minItems": size, "maxItems": size} if size else {}
        return {"type": "array", "items": {"type": "number"}, **bounds}
    return _BY_KIND.get(parameter.kind, {})
