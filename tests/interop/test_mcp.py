"""`omnigraph-cred mcp` on the real OmniGraph, with the clients of both official SDKs."""

import json
import shlex
import shutil

import anyio
import mcp
import pytest

from omnigraph_cred.mcp import guide
from tests.support.docs import blocks
from tests.support.home import ROOT, need, wait_for
from tests.support.mcp import McpServer
from tests.support.real_server import QUERIES, RealServer
from tests.support.review import GRAPH

CLIENTS = ROOT / "tests" / "interop" / "mcp_clients"
SCHEMA = """\
node Person { name: String @key  age: I32? }
node Thing {
  name: String @key  ok: Bool?  small: I32?  big: I64?  ratio: F64?  day: Date?  at: DateTime?
  tags: [String]?  place: Vector(3)?  note: String?
}
node Picture { name: String @key  bytes: Blob? }
"""
TYPED = """
query add_thing($name: String, $ok: Bool, $small: I32, $big: I64, $ratio: F64, $day: Date,
    $at: DateTime, $tags: [String], $place: Vector(3), $note: String?)
  @description("Add a thing.") @instruction("Look for it first.") {
  insert Thing { name: $name, ok: $ok, small: $small, big: $big, ratio: $ratio, day: $day, at: $at,
    tags: $tags, place: $place, note: $note }
}
query add_picture($name: String, $bytes: Blob) { insert Picture { name: $name, bytes: $bytes } }
query things($big: I64) { match { $t: Thing  $t.big = $big } return { $t.name as name } }
"""
THING = {
    "name": "it",
    "ok": True,
    "small": 3,
    "big": "9007199254740993",
    "ratio": 0.5,
    "day": "2026-01-31",
    "at": "2026-01-31T09:30:00Z",
    "tags": ["a", "b"],
    "place": [1, 2, 3],
}
INSERT = 'query q() { insert Person { name: "Mallory" } }'
CALLS = [
    ("people", {}),
    ("add_thing", THING),
    ("add_picture", {"name": "p", "bytes": "base64:aGVsbG8="}),
    ("things", {"big": THING["big"]}),
    ("load", {"rows": [{"type": "Person", "data": {"name": "Grace"}}]}),
    ("mutate", {"query": INSERT, "branch": "main"}),
    ("add_thing", THING | {"small": "three"}),
    ("add_picture", {"name": "p", "bytes": "file:///etc/passwd"}),
    ("query", {"query": "query q() { match { $p: Persn } return { $p.name } }"}),
]


def with_python(home, command, mode):
    async def session():
        env = home.environment()
        start = mcp.StdioServerParameters(command=command[0], args=command[1:], env=env)
        async with mcp.Client(start, mode=mode) as client:
            tools = (await client.list_tools()).tools
            return tools, [await client.call_tool(*call) for call in CALLS]

    return ([each.model_dump(by_alias=True) for each in told] for told in anyio.run(session))


def with_typescript(home, command, generation):
    need("node")
    if not (CLIENTS / "node_modules").exists():
        pytest.skip("the TypeScript SDK is not installed; `make interop` does that, with npm")
    plan = json.dumps({"command": command, "calls": CALLS})
    done = home.run(shutil.which("node"), CLIENTS / "session.mjs", generation, plan)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout).values()


@pytest.mark.parametrize(
    ("client", "variant"),
    [(with_python, "auto"), (with_python, "legacy"), (with_typescript, 1), (with_typescript, 2)],
)
def test_list_call_write_be_refused_then_review_and_merge(home, client, variant):
    server = RealServer(home, SCHEMA, QUERIES + TYPED)
    home.login("prod", "token-of-ada", server.url)
    command = shlex.split(blocks("agents.md", "An MCP client", "sh").partition(" -- ")[2])
    tools, results = client(home, command, variant)

    by_name = {tool["name"]: tool for tool in tools}
    assert list(by_name) == [
        *("schema", "query", "mutate", "load"),
        *("add", "add_picture", "add_thing", "people", "things"),
    ]
    assert by_name["add_thing"]["description"] == "Add a thing.\n\nLook for it first."
    assert by_name["add_thing"]["inputSchema"]["required"] == list(THING)
    assert [each["isError"] for each in results] == [False] * 5 + [True] * 4, results
    said = [each["structuredContent"] for each in results]
    assert (said[0]["rows"], said[3]["rows"]) == ([{"p.name": "Ada"}], [{"name": "it"}])
    assert "'branch' was unexpected" in said[5]["error"] and "at `small`" in said[6]["error"]
    assert "forbids having the server fetch a URI" in said[7]["error"]
    assert "Persn" in said[8]["error"]

    wait_for(lambda: home.json("leases") == {"leases": []})
    assert server.people() == {"Ada"}
    shown = home.ok("review", "triage", *GRAPH)
    for value in ("big 9007199254740993", "day 2026-01-31", "at 2026-01-31T09:30:00", "ok true"):
        assert value in shown
    for value in ("ratio 0.5", 'tags ["a", "b"]', "vector of 3", "blob of 5 bytes", "small 3"):
        assert value in shown
    home.ok("merge", "triage", *GRAPH)
    assert server.people() == {"Ada", "Grace"}


def test_each_example_of_the_instructions_runs(home):
    server = RealServer(home, guide.EXAMPLE_SCHEMA)
    home.login("prod", "token-of-ada", server.url)
    tools = McpServer(home, "--write", "triage")
    assert all(example in tools.instructions for example in guide.READS + guide.WRITES)
    add, link, edit, forget = guide.WRITES
    for query, params in [
        (add, {"name": "Bob", "age": 17}),
        (add, {"name": "Cy", "age": 50}),
        (link, {"name": "Ada", "other": "Bob"}),
        (edit, {"name": "Bob", "age": 18}),
        (forget, {"name": "Cy"}),
    ]:
        tools.ok("mutate", query=query, params=params)
    asked = zip(guide.READS, ({"min": 18}, {"name": "Ada"}, {}), strict=True)
    assert [tools.ok("query", query=query, params=params)["rows"] for query, params in asked] == [
        [{"p.name": "Bob", "p.age": 18}],
        [{"friend": "Bob"}],
        [{"people": 2}],
    ]
    assert "/mutate" in tools.error("query", query=INSERT)
    assert server.people() == {"Ada"}
