"""`api`, `query`, `mutate` and `alias`: the contract header, and pins."""

import json

import httpx
import pytest

from tests.support.home import write
from tests.support.newer_server import HEADER, NewerServer
from tests.support.routes import INSERT, MATCH


@pytest.fixture
def server(home):
    with NewerServer(token="T") as running:
        home.config(f"""
            servers: {{prod: {{url: {running.url}}}}}
            graphs:
              review: {{server: prod, graph_id: kb, branch: review}}
              frozen: {{server: prod, graph_id: kb, snapshot: s1}}
            aliases: {{all: {{server: prod, graph: kb, query: people}}}}
        """)
        write(home.credentials, "[prod]\ntoken = T\n")
        yield running


KB = ("--graph", "prod/kb")


@pytest.mark.parametrize("contract", ["0.12", "0.14", "0.15", None])
def test_each_command_names_the_contract_that_the_server_has(home, server, contract):
    server.contract = contract
    for command in (
        ["api", "/branches"],
        ["query", "people"],
        ["mutate", "add_person"],
        ["alias", "all"],
    ):
        home.ok(*command, *KB)
    assert [seen.headers.get_all(HEADER) for seen in server.requests] == [
        contract and [contract]
    ] * 4
    assert {(seen.path, seen.token) for seen in server.probes} == {("/healthz", None)}


async def test_a_contract_is_remembered_briefly(local):
    async def recalled(url="https://a.test"):
        reply = await local.ok("server_contract", url=url)
        return reply["known"], reply["version"]

    await local.ok("server_contract", url="https://a.test", learned=True, version="0.14")
    await local.ok("server_contract", url="https://b.test", learned=True)
    assert [await recalled(), await recalled("https://b.test")] == [(True, "0.14"), (True, None)]
    local.clock.passed += 6
    assert await recalled() == (False, None)


def test_a_remembered_contract_spares_the_probe_and_an_upgrade_costs_one_refusal(home, server):
    script = (
        "from omnigraph_cred._connection import Connection; from omnigraph_cred.cli import cli; "
        f"Connection(print).call('server_contract', url='{server.url}', learned=True, version='0.13'); "
        "cli(['mutate', 'add_person', '--graph', 'prod/kb'])"
    )
    assert "affected_nodes" in home.run("python", "-c", f"import httpx; {script}").stdout
    assert [seen.headers[HEADER] for seen in server.requests] == ["0.13", "0.14"]
    assert (len(server.ran), server.probes) == (1, [])


@pytest.mark.parametrize("status", [401, 404, 503])
def test_a_probe_of_any_status_counts(home, server, monkeypatch, status):
    usual = server.usual_answer
    monkeypatch.setattr(
        server,
        "usual_answer",
        lambda seen: (status, {}, {"set-cookie": "a=b"}) if seen.method == "HEAD" else usual(seen),
    )
    home.ok("api", "/branches", *KB)
    assert [seen.headers["cookie"] for seen in server.requests] == [None]


def test_a_callers_own_header_passes_unchanged(home, server):
    error = home.error("api", "/branches", *KB, "-H", "Omnigraph-Http-Api: 0.13")
    assert "400: exactly one" in error["message"]
    assert [seen.headers.get_all(HEADER) for seen in server.requests] == [["0.13"]]


def test_query_is_another_name_for_file_and_a_mutation_can_be_conditional(home, server):
    write(home.cwd / "m.gq", INSERT)
    home.ok("mutate", "--query", "m.gq", "--if-commit", "hb1.A.0.B", *KB)
    home.ok("mutate", "add_person", "--if-commit", "c1", *KB)
    assert [(seen.path, seen.headers["omnigraph-if-graph-commit"]) for seen in server.ran] == [
        ("/graphs/kb/mutate/if-graph-commit", "hb1.A.0.B"),
        ("/graphs/kb/queries/add_person/if-graph-commit", "c1"),
    ]
    assert server.ran[0].json == {"query": INSERT}
    for commit in ("", '"c1"', "a, b"):
        assert home.error("mutate", "add_person", "--if-commit", commit, *KB)["code"] == "usage"
    server.script = lambda _: (412, {"error": "the head has moved"})
    assert (
        "nothing was changed"
        in home.error("mutate", "add_person", "--if-commit", "c0", *KB)["hint"]
    )
    assert len(server.requests) == 3


def test_a_404_with_no_graph_says_to_pass_one(home, server):
    for command in (["query", "people"], ["api", "/branches"]):
        hint = home.error(*command, "--server", "prod")["hint"]
        assert hint.endswith("pass --graph ID (the server has: hr, kb)")
    assert home.error("query", "nothing", *KB)["hint"].startswith("see the names with")
    server.script = lambda seen: (403, {}) if seen.path == "/graphs" else None
    assert home.error("query", "people", "--server", "prod")["hint"].endswith("pass --graph ID")


@pytest.fixture(params=["api", "proxy"])
def send(request, home, server):
    """Sends a request under a graph, and returns what ran there, or None if the pin refused it."""
    proxies = {}

    def through_api(flags, method, path, body):
        done = home.cred(
            "api", path, "-X", method, *(["-d", body] if body else []), *flags, "--json"
        )
        if done.returncode == 0:
            return None
        error = json.loads(done.stderr)["error"]
        assert error["code"] == "usage"
        return error["message"]

    def through_proxy(flags, method, path, body):
        if flags not in proxies:
            child = home.spawn("omnigraph-cred", "proxy", *flags, "--json")
            proxies[flags] = json.loads(child.stdout.readline())
        told = proxies[flags]
        base = (
            told["url"].partition("/graphs")[0]
            if path.startswith(("/graphs", "/mcp"))
            else told["url"]
        )
        headers = {"authorization": f"Bearer {told['token']}"} | server.headers
        answer = httpx.request(method, base + path, headers=headers, content=body, verify=False)
        assert answer.status_code in (200, 400, 403)
        return None if answer.status_code == 200 else answer.json()["error"]

    def run(flags, line, body=None, because="is pinned"):
        server.requests.clear()
        method, path = line.split()
        text = body if body is None or isinstance(body, str) else json.dumps(body)
        refusal = (through_api if request.param == "api" else through_proxy)(
            tuple(flags.split()), method, path, text
        )
        arrived = [seen for seen in server.requests if seen.method == method]
        if refusal:
            assert because in refusal and not arrived
            return None
        assert arrived[-1] in server.ran
        return arrived[-1].body.decode() if body is not None else arrived[-1].path.partition("?")[2]

    return run


@pytest.mark.parametrize("contract", [None, "0.14"])
def test_a_pinned_branch_is_filled_into_a_request_that_names_none(send, server, contract):
    server.contract = contract
    pin = "--graph review"
    for line, body, filled in (
        ("POST /mutate", {"query": INSERT}, "branch"),
        ("POST /query", {"query": MATCH, "branch": None}, "branch"),
        ("POST /queries/add_person", {}, "branch"),
        ("POST /graphs/kb/load", {"data": "é\n"}, "branch"),
        ("POST /branches", {"name": "new"}, "from"),
    ):
        assert json.loads(send(pin, line, body)) == body | {filled: "review"}
    assert send(pin, "POST /queries/people", '{"params": {"n": 1.10000000000000000001}}') == (
        '{"params":{"n": 1.10000000000000000001},"branch":"review"}'
    )
    assert send(pin, "GET /snapshot") == "branch=review"
    assert send(pin, "POST /load/ndjson?mode=merge") == "mode=merge&branch=review"


def test_a_pin_leaves_a_named_branch_and_another_graph_alone(send):
    pin, named = "--graph review", json.dumps({"query": INSERT, "branch": "dev"})
    assert send(pin, "POST /mutate", named) == named
    assert send(pin, "POST /graphs/hr/export", "{}") == "{}"
    for statement in ("branch list", "branch diff a into main"):
        assert json.loads(send(pin, "POST /query", {"query": statement})) == {"query": statement}
    assert [send(pin, line) for line in ("GET /queries", "GET /schema", "GET /graphs")] == [""] * 3


WITH_NO_PLACE_FOR_A_PIN = (
    ("POST /branches/merge", {"source": "dev"}),
    ("GET /branches/diff?source=main", None),
    ("POST /mutate", {"query": "branch merge dev"}),
    ("POST /mutate", {"query": "branch create x"}),
    ("POST /operations/optimize", {"operation_id": "o"}),
    ("POST /a/later/route", {}),
    ("GET /statistics", None),
    ("POST /mcp", {}),
)
# A server from before contracts ignores a field that it does not know.
ONLY_FOR_OLDER_SERVERS = (
    ("POST /branches/merge", {"source": "dev", "branch": "main"}),
    ("POST /schema/apply", {"schema_source": "node A {}"}),
    ("POST /export", {"snapshot": "s1"}),
)
UNPINNABLE = [("0.14", WITH_NO_PLACE_FOR_A_PIN), (None, ONLY_FOR_OLDER_SERVERS)]


@pytest.mark.parametrize(("contract", "requests"), UNPINNABLE)
def test_a_request_that_would_drop_a_flags_pin_is_refused(send, server, contract, requests):
    server.contract = contract
    for line, body in requests:
        assert send("--graph prod/kb --branch review", line, body) is None


@pytest.mark.parametrize(("contract", "requests"), UNPINNABLE)
def test_under_the_configs_pin_it_goes_as_it_was_written(home, send, server, contract, requests):
    server.contract = contract
    server.script = lambda seen: server.ran.append(seen) or (200, {})
    for line, body in requests:
        written = line.partition("?")[2] if body is None else json.dumps(body)
        assert send("--graph review", line, body) == written


def test_it_then_earns_a_warning(home, server):
    server.script = lambda _: (200, {})
    merge = home.cred("api", "/branches/merge", "-d", '{"source": "dev"}', "--graph", "review")
    assert "'review' is pinned, but a request uses main without naming it" in merge.stderr
    assert "sent without it" in home.cred("api", "/statistics", "--graph", "review").stderr


def test_a_write_that_should_carry_the_pin_and_cannot_be_read_is_refused(send, server):
    for body, because in (({"query": INSERT, "onto": "main"}, "'onto'"), ("not JSON", "JSON")):
        assert send("--graph review", "POST /mutate", body, because) is None


def test_a_field_that_the_server_ignores_does_not_take_the_pin_off_a_write(send, server):
    server.contract = None
    ignored = {"query": INSERT, "snapshot": "s1"}
    assert send("--graph review", "POST /mutate", ignored, "not both") is None


@pytest.mark.parametrize("send", ["proxy"], indirect=True)
def test_a_read_only_proxy_passes_no_unknown_route_for_a_pins_sake(send):
    assert send("--graph review --read-only", "POST /later", {}, "read-only") is None


def test_a_pin_from_a_flag_refuses_a_write_elsewhere(send):
    pin = "--graph prod/kb --branch dev"
    for line, body in (
        ("POST /mutate", {"query": INSERT, "branch": "main"}),
        ("POST /queries/add_person", {"branch": "main"}),
        ("POST /branches/merge", {"source": "dev", "target": "main"}),
        ("POST /mutate", {"query": "branch merge dev into main"}),
    ):
        assert send(pin, line, body) is None
    assert send(pin, "POST /queries/people", {"branch": "main", "expect_mutation": False})
    assert send(pin, "POST /branches/merge", {"source": "main", "target": "dev"})


def test_a_snapshot_is_filled_in_and_never_written_to(send):
    pin = "--graph frozen"
    assert json.loads(send(pin, "POST /query", {"query": MATCH}))["snapshot"] == "s1"
    assert json.loads(send(pin, "POST /queries/people", {}))["snapshot"] == "s1"
    assert send(pin, "POST /queries/people", {"branch": "dev", "expect_mutation": False})
    for line, body in (
        ("POST /mutate", {"query": INSERT}),
        ("POST /mutate", {"query": INSERT, "branch": "dev"}),
        ("POST /queries/add_person", {"branch": "dev"}),
        ("POST /queries/add_person", {"expect_mutation": True}),
        ("DELETE /branches/dev", None),
        ("POST /a/later/route", {}),
    ):
        assert send(pin, line, body) is None
    assert send("--graph prod/kb --snapshot s1", "POST /export", {}) is None


def test_a_flag_or_the_default_branch_pins_every_graph(home, send):
    assert send("--graph review --branch a&b", "GET /graphs/hr/snapshot") == "branch=a%26b"
    assert send("--graph review --branch main", "POST /branches/merge", {"source": "dev"})
    home.project("defaults: {branch: dev}")
    assert send("--server prod", "GET /graphs/hr/snapshot") == "branch=dev"


def test_the_default_graphs_pin_holds_when_only_its_server_is_named(home, send):
    home.project("defaults: {graph: review}")
    assert send("--server prod", "GET /graphs/kb/snapshot") == "branch=review"


def test_under_a_pin_a_server_with_an_unknown_contract_gets_no_write(home, server):
    server.contract = "0.15"
    message = home.error("api", "/mutate", "-d", "{}", "--graph", "review")["message"]
    assert "0.15" in message and "0.14" in message and server.requests == []
    assert "sent without it" in home.cred("api", "/snapshot", "--graph", "review").stderr


def test_a_branch_statement_is_sent_without_the_pin_that_it_would_refuse(home, server):
    home.ok("query", "-e", "branch list", "--graph", "review")
    assert server.ran[0].json == {"query": "branch list"}
    assert (
        "would use main"
        in home.error("mutate", "-e", "branch merge dev", "--graph", "review")["message"]
    )
    assert len(server.requests) == 1
