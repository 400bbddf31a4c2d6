"""OmniGraph's own `/mcp`, through a lease and through a gate."""

import json

import httpx
import mcp
import pytest

from tests.support.gate import Gate, serve_kb
from tests.support.lease import REAL, Agent
from tests.support.mcp_endpoint import ARGUMENTS, ServerWithMcp
from tests.support.review import people_on

INSERT = 'query q() { insert Person { name: "Eve" } }'
READ = "query q() { match { $p: Person } return { $p.name } }"
CELL = {"entity": "node", "type": "Person", "id": "Ada", "property": "photo"}
ALWAYS = {"health", "graphs", "access"}
ON_A_BRANCH = {"queries", "query", "snapshot", "branches_diff", "branches_merge_base"}
ON_A_BRANCH |= {"commits_list", "changes_poll", "blobs_stat"}
ON_ANY_BRANCH = {"branches_list", "commits_get", "commits_changes", "diff"}
CHANGING = {"mutate", "load", "blobs_clear"}


class Endpoint:
    def __init__(self, url, token):
        self.url, self.token = f"{url}/mcp", token

    def post(self, message, **headers):
        content = message if isinstance(message, str) else json.dumps(message)
        headers = {"authorization": f"Bearer {self.token}", **headers}
        return httpx.post(self.url, content=content, headers=headers, verify=False, timeout=60)

    def ask(self, method, **params):
        answer = self.post({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})
        assert (answer.status_code, answer.json()["id"]) == (200, 7), answer.text
        return answer.json()

    def tools(self):
        return {tool["name"] for tool in self.ask("tools/list")["result"]["tools"]}

    def call(self, tool, /, **arguments):
        graph = {} if ARGUMENTS[tool] is None else {"graph": "kb"}
        return self.ask("tools/call", name=tool, arguments=graph | arguments)["result"]

    def ok(self, tool, /, **arguments):
        result = self.call(tool, **arguments)
        assert not result["isError"], result
        return result["structuredContent"]

    def refusal(self, tool, /, **arguments):
        result = self.call(tool, **arguments)
        assert result["isError"], result
        content = result["structuredContent"]
        assert content == json.loads(result["content"][0]["text"])
        assert content["error"]["disposition"]["effects"] == "none"
        return f"{content['status']} {content['error']['error']}"


@pytest.fixture
def server(home):
    with ServerWithMcp(token=REAL) as stand_in:
        stand_in.graph.create("dev")
        home.login(token=REAL, url=stand_in.url)
        yield stand_in


@pytest.fixture
def lend(home, server):
    def lent(*flags):
        agent = Agent(home, *flags)
        endpoint = Endpoint(agent.url, agent.token)
        endpoint.agent = agent
        return endpoint

    return lent


@pytest.fixture
def gate(home, server):
    serve_kb(home, bo="read:unprotected change:unprotected invoke_query", ada="read", cy="export")
    return Gate(home, "prod")


@pytest.fixture(params=["lease", "gate"])
def endpoint(request):
    """For one who may read and change the branch `dev`, and not `main`."""
    if request.param == "lease":
        return request.getfixturevalue("lend")("--write", "dev", "--branch", "dev")
    return Endpoint(request.getfixturevalue("gate").url, "token-of-bo")


ALLOWED = [
    ("query", {"query": READ, "branch": "dev", "params": {"n": 2**70}}),
    ("query", {"name": "people", "branch": "dev"}),
    ("snapshot", {"branch": "dev"}),
    ("branches_diff", {"source": "dev", "target": "dev", "kind": ["node", "edge"], "limit": 5}),
    ("branches_merge_base", {"source": "dev", "target": "dev"}),
    ("commits_list", {"branch": "dev", "listing": "history"}),
    ("changes_poll", {"branch": "dev", "start": "now"}),
    ("blobs_stat", {"branch": "dev", **CELL}),
    ("mutate", {"query": INSERT, "branch": "dev", "if_graph_commit": "c1"}),
    ("mutate", {"name": "add_person", "branch": "dev"}),
    ("load", {"branch": "dev", "mode": "merge", "data": '{"type": "Person", "data": {}}'}),
    ("blobs_clear", {"branch": "dev", "if_match": "*", **CELL}),
]


def test_each_call_is_judged_as_its_route(server, endpoint):
    for tool, arguments in ALLOWED:
        endpoint.ok(tool, **arguments)
        assert server.calls.pop() == (tool, {"graph": "kb", **arguments})
        on_main = {key: "main" if value == "dev" else value for key, value in arguments.items()}
        assert endpoint.refusal(tool, **on_main).startswith("403 ")
    for tool, arguments in [
        ("branches_list", {"detailed": True}),
        ("commits_get", {"commit_id": "c1"}),
        ("commits_changes", {"commit_id": "c1"}),
        ("diff", {"from": "dev", "to": "dev"}),
        ("query", {"query": READ, "snapshot": "s1"}),
        ("query", {"query": "branch list"}),
        ("mutate", {"query": "branch merge dev"}),
        ("load", {"branch": "new", "from": "dev", "mode": "merge", "data": ""}),
        ("branches_create", {"name": "new"}),
        ("branches_delete", {"name": "dev"}),
        ("branches_merge", {"source": "dev"}),
        ("commits_publish", {"commit_id": "c1"}),
        ("commits_drop", {"commit_id": "c1"}),
    ]:
        assert endpoint.refusal(tool, **arguments).startswith("403 ")
    assert endpoint.refusal("snapshot", graph="hr", branch="dev").startswith("404 graph not found")
    assert server.calls == []


@pytest.mark.parametrize(
    ("tool", "arguments", "words"),
    [
        ("branches_merge", {"source": "dev", "target": "dev", "dry_run": True}, "no argument 'dry"),
        ("query", {"query": INSERT, "branch": "dev"}, "is a write"),
        ("mutate", {"branch": "dev"}, "needs the argument 'name'"),
        ("snapshot", {"graph": None}, "needs the argument 'graph'"),
        ("snapshot", {"graph": "kb/../hr"}, "dot segment"),
        ("commits_get", {"commit_id": "c1/changes"}, "encoded slash"),
        ("snapshot", {"branch": ["dev", "main"]}, "is repeated"),
        ("snapshot", {"branch": {}}, "wrong type"),
    ],
)
def test_a_call_that_could_be_read_in_two_ways_is_refused(server, endpoint, tool, arguments, words):
    refusal = endpoint.refusal(tool, **arguments)
    assert refusal.startswith("400 ") and words in refusal and server.calls == []


def test_only_what_was_judged_is_sent(server, endpoint):
    arguments = '{"graph": "kb", "branch": "main", "name": "add_person", "branch": "dev"}'
    params = f'{{"name": "branches_delete", "name": "mutate", "arguments": {arguments}}}'
    endpoint.post(f'{{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {params}}}')
    sent = server.requests[-1].body
    assert b"add_person" in sent and b"main" not in sent and b"branches_delete" not in sent


def test_an_unknown_tool_or_method_and_a_batch_are_refused(server, endpoint):
    assert endpoint.ask("tools/call", name="of_a_later_release")["error"]["code"] == -32602
    assert endpoint.ask("tools/call", name="health", task={})["error"]["code"] == -32602
    assert endpoint.ask("resources/read", uri="omnigraph://graphs")["error"]["code"] == -32601
    ping = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
    for message in ([ping], "{", ping | {"id": None}, {"jsonrpc": "2.0", "method": "tools/call"}):
        answer = endpoint.post(message)
        assert (answer.status_code, answer.json()["id"]) == (400, None)
    call = ping | {"method": "tools/call", "params": {"name": "health"}}
    for header in ({"mcp-method": "tools/list"}, {"mcp-name": "mutate"}):
        assert "does not agree" in endpoint.post(call, **header).json()["error"]["message"]
    assert endpoint.post(ping, authorization="Bearer wrong").status_code == 401
    assert not [seen for seen in server.requests if seen.path == "/mcp"]


def test_an_older_server_has_no_such_endpoint(home, upstream):
    home.login(url=upstream.url)
    assert "use `omnigraph-cred mcp`" in Agent(home).refusal("POST /mcp", {}, graph="", status=404)


@pytest.mark.parametrize(
    ("flags", "listed"),
    [
        ("", ALWAYS | ON_A_BRANCH | ON_ANY_BRANCH | {"schema"}),
        ("--write dev --branch dev", ALWAYS | ON_A_BRANCH | CHANGING | {"schema"}),
        ("--snapshot s1", ALWAYS | {"schema", "queries", "query", "blobs_stat"}),
        ("--query people", ALWAYS | {"queries", "query"}),
        ("--stored-only --write dev", ALWAYS | {"queries", "query", "mutate"}),
    ],
)
def test_a_lease_lists_only_what_can_be_called(lend, flags, listed):
    assert lend(*flags.split()).tools() == listed


def test_a_gate_lists_only_what_its_caller_can_call(gate):
    def listed(actor):
        return Endpoint(gate.url, f"token-of-{actor}").tools()

    assert listed("cy") == {"health", "access"}
    assert listed("ada") == listed("cy") | ON_A_BRANCH | ON_ANY_BRANCH | {"schema"}
    assert listed("bo") == listed("cy") | ON_A_BRANCH - {"queries"} | CHANGING


def test_a_lease_fills_in_its_branch_and_logs_each_call_as_its_route(server, lend):
    endpoint = lend("--write", "dev")
    endpoint.ok("mutate", name="add_person", branch=None)
    assert "Grace" in people_on(server, "dev") and "Grace" not in people_on(server)
    assert "pass --branch dev" in endpoint.refusal("mutate", query=INSERT, branch="main")
    assert endpoint.call("query", name="people", branch="gone")["isError"]
    endpoint.ask("tools/call", name="unknown")
    assert endpoint.agent.id and "2 allowed, 2 refused" in endpoint.agent.finish()
    assert [(each["route"], each["status"], each["reason"]) for each in endpoint.agent.log()] == [
        ("POST /queries/{name}", 200, None),
        ("POST /mutate", None, "changing branch 'main'"),
        ("POST /queries/{name}", 404, None),
        ("POST /mcp", None, "HTTP 400"),
    ]


def test_a_leases_own_answers_show_nothing_beyond_it(server, lend):
    endpoint = lend("--query", "people")
    assert endpoint.ok("graphs") == {"graphs": [{"graph_id": "kb", "display_name": "kb"}]}
    assert [query["name"] for query in endpoint.ok("queries")["queries"]] == ["people"]
    access = endpoint.ok("access")
    assert (access["graph_wide"], access["branch"]) == (["invoke_query"], None)
    assert endpoint.ok("health")["status"] == "ok" and server.calls == []


def test_an_answer_that_quotes_the_token_is_masked(server, endpoint):
    quoting = {"jsonrpc": "2.0", "id": 7, "result": {"a": REAL}}
    server.script = lambda seen: (200, quoting) if seen.path == "/mcp" else None
    for result in (endpoint.ask("ping")["result"], endpoint.call("snapshot", branch="dev")):
        assert set(result["a"]) == {"*"}


def test_a_gate_sends_the_call_to_the_graph_that_it_serves_and_logs_it(server, gate):
    Endpoint(gate.url, "token-of-bo").ok("mutate", query=INSERT, branch="dev")
    assert server.requests[-1].headers["x-omnigraph-actor"] == "bo"
    (decision,) = gate.events("decision")
    assert (decision["actor"], decision["action"], decision["branch"]) == ("bo", "change", "dev")


async def test_the_sdks_client_works_through_a_lease_with_the_token_in_the_url(lend):
    agent = lend("--write", "dev").agent
    async with mcp.Client(f"{agent.url}/{agent.token}/mcp") as client:
        assert client.server_capabilities.resources is None
        assert "branches_merge" not in [tool.name for tool in (await client.list_tools()).tools]
        assert not (
            await client.call_tool("mutate", {"graph": "kb", "name": "add_person"})
        ).is_error
        refused = await client.call_tool("branches_merge", {"graph": "kb", "source": "dev"})
        assert refused.is_error and "forbids merging" in refused.content[0].text
