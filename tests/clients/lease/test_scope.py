"""What a lease lets through, and what it tells an agent that it refuses."""

import json

import httpx
import pytest

from tests.support.home import wait_for, write
from tests.support.lease import REAL, Agent, from_agent
from tests.support.newer_install import https_server, install_newer_cli
from tests.support.newer_server import HEADER, NewerServer, decoded_error
from tests.support.routes import INSERT, MATCH


def test_a_graph_may_be_read_on_any_branch_and_others_do_not_exist(upstream, lend):
    agent = lend()
    assert agent.status("POST /query", {"query": MATCH}) == 200
    assert agent.status("POST /queries/people", {"branch": "dev"}) == 200
    assert agent.status("GET /commits/c1") == 200
    assert [seen.token for seen in from_agent(upstream)] == [REAL] * 3
    assert from_agent(upstream)[0].json == {"query": MATCH}
    for graph in ("hr", "KB", "og_catalog", "kb/graphs/hr"):
        assert "other graphs" in agent.refusal("GET /schema", graph=graph, status=404)
    assert agent.status("POST /query", "no object", graph="hr") == 404
    assert "forbids changing the graph" in agent.refusal("POST /queries/add_person")
    assert "lists no stored query of that name" in agent.refusal("POST /queries/typo")
    listed = agent.ask("GET /graphs", graph=None).json()
    assert listed == {"graphs": [{"graph_id": "kb", "uri": f"{agent.url}/graphs/kb"}]}
    assert len(from_agent(upstream)) == 3


def test_a_path_with_no_graph_is_for_the_leases_own(upstream, lend):
    assert lend().status("GET /schema", graph=None) == 200
    assert [seen.path for seen in from_agent(upstream)] == ["/graphs/kb/schema"]


@pytest.mark.parametrize("by", ["flag", "graph entry", "default"])
def test_a_pinned_branch_is_the_only_place_that_is_read(home, upstream, lend, by):
    pin = {"graph entry": ", branch: dev}}", "default": "}}\ndefaults: {branch: dev}"}.get(by, "}}")
    home.project("version: 1\ngraphs: {kb: {server: prod" + pin)
    agent = lend(*["--branch", "dev"] * (by == "flag"), graph="kb")
    assert agent.status("POST /query", {"query": MATCH}) == agent.status("GET /snapshot") == 200
    first, second = from_agent(upstream)
    assert first.json["branch"] == "dev" and second.path.endswith("/snapshot?branch=dev")
    assert agent.refusal("POST /query", {"query": MATCH, "branch": "main"}) == (
        "this lease forbids reading branch 'main'; it allows reading prod/kb on branch 'dev'; "
        "pass --branch dev"
    )
    assert "snapshot 's'" in agent.refusal("POST /queries/people", {"snapshot": "s"})
    for line in ("GET /branches", "GET /commits/c1/changes"):
        assert "may show any branch" in agent.refusal(line)
    assert agent.status("GET /schema") == agent.status("GET /queries") == 200


def test_a_pinned_snapshot_is_the_only_place_that_is_read(upstream, lend):
    agent = lend("--snapshot", "s1", env={"OMNIGRAPH_DEFAULT_BRANCH": "stale"})
    assert agent.status("POST /queries/people") == 200
    assert from_agent(upstream)[0].json == {"snapshot": "s1"}
    assert agent.refusal("POST /query", {"snapshot": "s2"}).endswith("pass --snapshot s1")
    assert "branch 'main'" in agent.refusal("GET /snapshot?snapshot=s1")
    assert "any branch" in agent.refusal("GET /commits/c1?snapshot=s1")
    assert agent.run('echo "${OMNIGRAPH_DEFAULT_BRANCH-unset}"') == (0, "unset")


def test_the_written_branch_is_the_default_and_main_is_never_rewritten(upstream, lend):
    agent = lend("--write", "dev")
    assert agent.status("POST /mutate", {"query": INSERT}) == 200
    assert agent.status("POST /load/ndjson", {"type": "Person"}) == 200
    assert agent.status("POST /query", {"query": MATCH, "branch": "main"}) == 200
    mutation, load, read = from_agent(upstream)
    assert mutation.json == {"query": INSERT, "branch": "dev"} and read.json["branch"] == "main"
    assert load.path.endswith("?branch=dev") and load.json == {"type": "Person"}
    assert agent.refusal("POST /mutate", {"query": INSERT, "branch": "main"}) == (
        "this lease forbids changing branch 'main'; it allows reading prod/kb, and changing its "
        "branch 'dev'; pass --branch dev"
    )
    assert agent.run("echo $OMNIGRAPH_DEFAULT_BRANCH $OMNIGRAPH_GRAPH_ID") == (0, "dev kb")


@pytest.mark.parametrize(
    ("line", "body", "what"),
    [
        ("POST /branches/merge", {"source": "main", "target": "dev"}, "merging a branch"),
        ("POST /mutate", {"query": "branch merge dev"}, "merging a branch"),
        ("POST /branches", {"name": "dev"}, "creating a branch"),
        ("DELETE /branches/dev", None, "deleting a branch"),
        ("POST /schema/apply", {}, "applying a schema"),
        ("POST /export", {}, "exporting the graph"),
        ("POST /changes/baseline", {}, "exporting the graph"),
        ("POST /mutate", {"query": "load csv 'x' into node:T"}, "having the server fetch a URI"),
        ("POST /query", {"query": "explain load csv 'x' into node:T"}, "having the server fetch"),
    ],
)
def test_what_no_lease_allows_is_refused_by_name(upstream, lend, line, body, what):
    assert lend("--write", "dev").refusal(line, body).startswith(f"this lease forbids {what}")
    assert from_agent(upstream) == []


def test_a_load_does_not_bring_back_a_branch_that_was_deleted(upstream, lend):
    agent = lend("--write", "dev")
    upstream.script = lambda seen: (200, {"branches": []}) if "/branches" in seen.path else None
    assert "creating a branch" in agent.refusal("POST /load", {"data": ""})


def test_only_the_named_stored_queries_are_listed_and_called(upstream, lend):
    agent = lend("--query", "people", "--query", "gone")
    assert [entry["name"] for entry in agent.ask("GET /queries").json()["queries"]] == ["people"]
    assert agent.status("POST /queries/people") == 200
    assert "the stored query 'add_person'" in agent.refusal("POST /queries/add_person")
    assert agent.refusal("POST /query", {"query": MATCH, "name": "people"}) == (
        "this lease forbids inline GQ; it allows reading prod/kb, only through these stored "
        "queries: gone, people"
    )
    assert "the route GET /changes" in agent.refusal("GET /changes")
    assert len(from_agent(upstream)) == 1


def test_a_refusal_does_not_tell_which_other_stored_queries_exist(lend):
    agent = lend("--query", "gone")
    assert agent.refusal("POST /queries/typo").startswith("this lease forbids the stored query")
    assert agent.refusal("POST /queries/gone").startswith("the server lists no stored query")


@pytest.mark.parametrize(
    ("flags", "asked", "graph_wide", "actions"),
    [
        ("", "", "read invoke_query", ""),
        ("", "?branch=dev&target_branch=main", "read invoke_query", "read"),
        ("--write dev", "", "read invoke_query", "read change"),
        ("--write dev", "?branch=main", "read invoke_query", "read"),
        ("--branch dev", "?branch=main", "invoke_query", ""),
        ("--query people --write dev", "", "invoke_query", ""),
    ],
)
def test_access_names_only_what_both_the_server_and_the_lease_allow(
    home, server, flags, asked, graph_wide, actions
):
    home.login(token="good", url=server.url)
    agent = Agent(home, *flags.split())
    told = agent.ask(f"GET /access{asked}").json()
    assert (told["graph_wide"], told["actions"]) == (graph_wide.split(), actions.split())
    assert told["actor_id"] == server.actor and agent.log()[0]["outcome"] == "allowed"
    server.denied = ("read", "change", "invoke_query")
    told = agent.ask(f"GET /access{asked}").json()
    assert told["graph_wide"] == told["actions"] == []
    server.script = lambda _: (503, {})
    assert "did not tell its access (HTTP 503)" in agent.refusal("GET /access", status=502)


@pytest.mark.parametrize(
    ("flags", "route", "body", "reason"),
    [
        ("--query people", "POST /queries/add_person", None, "the stored query 'add_person'"),
        ("", "POST /load", {"branch": "x", "from": "main", "data": ""}, "changing the graph"),
        ("--write dev", "POST /mutate", {"query": "q", "branch": "main"}, "changing branch 'main'"),
    ],
)
def test_the_server_hears_nothing_of_a_request_that_is_forbidden_as_it_stands(
    upstream, lend, flags, route, body, reason
):
    agent = lend(*flags.split())
    upstream.requests.clear()
    assert reason in agent.refusal(route, body)
    assert (upstream.requests, agent.log()[-1]["reason"]) == ([], reason)


def test_access_passes_on_no_field_that_we_do_not_know(home, server):
    home.login(token="good", url=server.url)
    agent = Agent(home)
    server.script = lambda _: (200, {"actor_id": "ada", "may_merge": True})
    assert agent.ask("GET /access").json() == {"actor_id": "ada", "graph_wide": [], "actions": []}


def test_a_named_mutation_still_needs_a_branch_to_write(lend):
    assert "changing the graph" in lend("--query", "add_person").refusal("POST /queries/add_person")
    assert lend("--query", "add_person", "--write", "dev").status("POST /queries/add_person") == 200


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"authorization": ""}, 401),
        ({"authorization": f"Bearer {REAL}"}, 401),
        ({"host": "evil.test"}, 403),
        ({"origin": "null"}, 403),
    ],
)
def test_it_demands_its_own_token_and_refuses_web_pages(upstream, lend, headers, status):
    assert lend().status("GET /schema", headers=headers) == status and upstream.requests == []


def test_one_leases_token_does_not_open_another(lend):
    reader, writer = lend(), lend("--write", "dev")
    assert writer.status("GET /schema", headers=reader.http.headers) == 401


def test_a_change_of_config_does_not_move_a_running_lease(home, upstream, other, lend):
    home.login("other", "theirs", other.url)
    home.project("version: 1\ngraphs: {g: {server: prod, graph_id: kb}}\ndefaults: {graph: g}")
    agent = lend(graph=None)
    home.project("version: 1\ngraphs: {g: {server: other, graph_id: kb}}\ndefaults: {graph: g}")
    home.login(token="rotated", url=None)

    def sent():
        assert agent.status("GET /schema") == 200
        return upstream.requests[-1].token

    wait_for(lambda: sent() == "rotated")
    assert other.requests == []


def test_a_legacy_graph_with_no_id_is_lent_by_its_flat_paths(home, upstream):
    home.project(
        f"graphs: {{g: {{uri: {upstream.url}, bearer_token_env: KB}}}}\nauth: {{env_file: .env}}"
    )
    write(home.cwd / ".env", "KB=from-the-file\n")
    agent = Agent(home, graph="g")
    assert agent.status("GET /schema", graph=None) == 200
    assert agent.status("GET /schema", graph="kb") == 404
    assert [(seen.path, seen.token) for seen in upstream.requests] == [("/schema", "from-the-file")]


@pytest.mark.parametrize("contract", ["0.12", "0.14"])
def test_a_refusal_has_the_shape_that_the_servers_clients_decode(home, contract):
    with NewerServer(contract, token=REAL) as server:
        home.login(token=REAL, url=server.url)
        agent = Agent(home, "--write", "dev")
        named = {"headers": {HEADER: contract}}
        assert httpx.head(f"{agent.url}/graphs/kb/healthz").headers[HEADER] == contract
        assert agent.status("POST /mutate", {"query": INSERT}, **named) == 200
        refused = agent.ask("POST /mutate", {"query": "branch delete dev"}, **named)
        assert decoded_error(refused, contract)["code"] == "forbidden"
        assert "managing the cluster" in agent.refusal("GET /cluster/deployments", graph=None)
        home.ok("leases", "revoke", agent.id)
        assert httpx.head(f"{agent.url}/healthz").status_code == 200
        assert decoded_error(agent.ask("GET /schema", **named), contract)["code"] == "unauthorized"


def test_the_newer_cli_reaches_an_https_server_through_a_lease(home):
    install_newer_cli(home)
    with https_server(home, token=REAL) as server:
        home.env["SSL_CERT_FILE"] = home.path / "ca.pem"
        home.login(token=REAL, url=server.url)
        lent = ("agent", "--graph", "prod/kb", "--no-sandbox", "--", "omnigraph")
        assert "Ada" in home.ok(*lent, "query", "people")
        refused = home.cred(*lent, "mutate", "add_person")
        assert "this lease forbids changing the graph" in refused.stderr
        assert [seen.path for seen in server.ran if seen.method == "POST"] == [
            "/graphs/kb/queries/people"
        ]


def test_the_command_gets_no_variable_that_holds_a_token(home, lend):
    env = {"OMNIGRAPH_TOKEN_OTHER": "another-token", "COPY": f"Bearer {REAL}", "KEPT": "yes"}
    _, shown = lend(env=env).run("env")
    assert "KEPT=yes" in shown and REAL not in shown and "another-token" not in shown


def test_the_same_variables_are_set_as_under_exec(home, lend):
    def names(*command):
        lines = home.ok(*command, "--graph", "prod/kb", "--branch", "dev", "env").splitlines()
        return {line.partition("=")[0] for line in lines}

    assert names("agent", "--no-sandbox") == names("exec", "--proxy") | {"OMNIGRAPH_LEASE"}


@pytest.mark.parametrize(
    ("flags", "code", "says"),
    [
        ("--server prod", "unknown_graph", "a lease is for one graph"),
        ("--graph prod/kb --for soon", "usage", "not a duration"),
        ("--graph prod/kb --for 0", "usage", "above 0"),
        ("--graph prod/kb --for=", "usage", "not a duration"),
        ("--graph prod/kb --for 1", "usage", "--for has no unit"),
        ("--graph prod/kb --write=", "usage", "--write is empty"),
        ("--graph prod/kb --write=a\x1b", "usage", "has a control character"),
        ("--graph prod/kb --query=", "usage", "--query is empty"),
        ("--graph prod/kb --branch a --snapshot b", "usage", "both a branch and a snapshot"),
        ("--graph prod/kb --hide x", "usage", "needs the sandbox"),
        ("--graph bare/kb", "no_credential", "no token for 'bare'"),
        ("--graph prod/kb --snapshot s --write new", "usage", "cannot start a branch from a snap"),
    ],
)
def test_a_lease_that_cannot_be_is_refused_and_nothing_runs(home, lend, flags, code, says):
    write(home.path / "credd.yaml", "servers: {bare: {url: https://bare.test}}")
    done = home.cred("agent", "--json", "--no-sandbox", *flags.split(), "--", "touch", "ran")
    error = json.loads(done.stderr)["error"]
    assert error["code"] == code and says in error["message"]
    assert not (home.cwd / "ran").exists() and home.json("leases") == {"leases": []}
