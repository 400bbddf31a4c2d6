"""The tools that a catalog gives, and the results that a model is shown."""

import json
import re

import jsonschema
import msgspec
import pytest

from omnigraph_cred.mcp import guide, results, tools
from omnigraph_cred.mcp.results import LONGEST_RESULT, ToolError


def offered(*queries, may_write=True, only_stored=True):
    listed = msgspec.json.decode(json.dumps(queries), type=list[tools.ListedQuery])
    return tools.offered(listed, may_write=may_write, only_stored=only_stored)


def tool_with(**parameter):
    (tool,) = offered({"name": "q", "params": [{"name": "p", **parameter}]})
    jsonschema.Draft202012Validator.check_schema(tool.input_schema)
    return tool


@pytest.mark.parametrize(
    ("parameter", "right", "wrong"),
    [
        ({"kind": "string"}, "a", 1),
        ({"kind": "bool"}, False, "false"),
        ({"kind": "int"}, 3, 3.5),
        ({"kind": "int"}, 3, True),
        ({"kind": "bigint"}, "-9007199254740993", "1e3"),
        ({"kind": "bigint"}, 2**63 - 1, 0.5),
        ({"kind": "float"}, 3, "3"),
        ({"kind": "date"}, "2026-01-31", 20484),
        ({"kind": "datetime"}, "2026-01-31T09:30:00Z", 0),
        ({"kind": "blob"}, "base64:AA==", [0]),
        ({"kind": "vector", "vector_dim": 2}, [1, 0.5], [1]),
        ({"kind": "list", "item_kind": "string"}, ["a"], ["a", 1]),
        ({"kind": "string"}, "", None),
    ],
)
def test_each_kind_of_parameter_is_checked(parameter, right, wrong):
    tool = tool_with(**parameter)
    assert tool.request_for({"p": right}).body == {"params": {"p": right}, "expect_mutation": False}
    with pytest.raises(ToolError, match=r"Wrong arguments at `p.*`q` takes: p\."):
        tool.request_for({"p": wrong})


def test_only_a_nullable_parameter_or_one_with_a_default_may_be_left_out():
    for optional in ({"nullable": True}, {"default": 0}):
        assert tool_with(kind="int", **optional).request_for({}).body["params"] == {}
    assert tool_with(kind="int", nullable=True).request_for({"p": None}).body["params"] == {
        "p": None
    }
    with pytest.raises(ToolError, match="'p' is a required property"):
        tool_with(kind="int").request_for({})
    assert tool_with(kind="of a later release").request_for({"p": {}})


def test_a_huge_wrong_argument_is_not_repeated_whole():
    with pytest.raises(ToolError, match="is not of type 'integer'") as raised:
        tool_with(kind="int").request_for({"p": "x" * 10**6})
    assert len(str(raised.value)) < 500


def test_names_fit_and_a_clash_is_settled_alike_in_any_order():
    wishes = ["find", "query", "twin", "twin", "a.b", "a_b", "é", "x" * 99, "x" * 100]
    queries = [{"name": f"q{n}", "tool_name": wish} for n, wish in enumerate(wishes)]
    names = {tool.path: tool.name for tool in offered(*queries, only_stored=False)}
    assert len(set(names.values())) == len(wishes) + 4
    assert all(re.fullmatch("[A-Za-z0-9_-]{1,48}", name) for name in names.values())
    assert (names["/queries/q0"], names["/queries/q5"], names["/query"]) == ("find", "a_b", "query")
    assert {tool.path: tool.name for tool in offered(*queries[::-1])}.items() <= names.items()


def test_writing_tools_need_a_branch_and_warn_of_insert():
    queries = [{"name": "add", "mutation": True}, {"name": "find", "description": "A.", "instruction": "B."}]  # fmt: skip
    reading = offered(*queries, may_write=False, only_stored=False)
    assert [tool.name for tool in reading] == ["schema", "query", "find"]
    assert reading[-1].description == "A.\n\nB."
    writing = [tool for tool in offered(*queries, only_stored=False) if tool.is_write]
    assert [tool.name for tool in writing] == ["mutate", "load", "add"]
    assert all("replaces the whole row" in tool.description for tool in writing[:2])


@pytest.mark.parametrize("name", ["server", "graph", "token", "branch", "mode", "from"])
@pytest.mark.parametrize("tool", tools.BUILT_IN, ids=lambda tool: tool.name)
def test_no_tool_can_be_told_where_to_go(tool, name):
    needed = {"query": "q", "rows": [{}]}
    with pytest.raises(ToolError, match=f"'{name}' was unexpected"):
        tool.request_for({key: needed[key] for key in tool.required} | {name: "main"})


def test_a_long_result_is_cut_at_a_whole_row_and_says_so():
    rows = [{"n": number, "text": "é" * 40} for number in range(5000)]
    result = results.fitted(json.dumps({"row_count": 5000, "rows": rows}).encode())
    kept = len(result["rows"])
    assert 100 < kept < 5000 and result["rows"] == rows[:kept]
    assert len(msgspec.json.encode(result)) < LONGEST_RESULT + 500
    assert result["missing_rows"] == 5000 - kept
    assert f"lacks {5000 - kept:,} of 5,000 rows" in result["note"] and "`limit`" in result["note"]


def test_one_huge_row_and_a_huge_schema_are_cut_too():
    result = results.fitted(json.dumps({"rows": [{"text": "x" * LONGEST_RESULT}]}).encode())
    assert (result["rows"], result["missing_rows"]) == ([], 1)
    result = results.fitted(json.dumps({"schema_source": "node A { }\n" * 9000}).encode())
    assert (
        result["schema_source"].endswith("}\n") and "lacks the last 5,364 lines" in result["note"]
    )
    assert "too long to show" in results.fitted(json.dumps({"a": "x" * 10**5}).encode())["note"]


@pytest.mark.parametrize("body", [b"<html>", b"[]", b'{"rows": 1}', b'{"rows": ["\\ud800"]}'])
def test_an_answer_that_is_not_omnigraphs_is_an_error(body):
    with pytest.raises(ToolError, match="not OmniGraph's JSON"):
        results.fitted(body)


def test_the_instructions_fit_what_a_client_shows():
    scope = {"server": "prod", "graph": "kb", "branch": None, "snapshot": None, "queries": []}
    text = guide.instructions(scope | {"write": "triage"})
    assert len(text) < 1700 and "prod/kb" in text and "'triage'" in text and "will review" in text
    assert "insert" not in guide.instructions(scope | {"write": None})
    assert "GQ" not in guide.instructions(scope | {"write": "triage", "stored_only": True})
    assert "review" not in guide.instructions(scope | {"write": "main"})
