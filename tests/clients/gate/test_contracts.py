"""The gate in front of servers that have a contract."""

import json

import pytest

from omnigraph_cred.omnigraph_api import requests
from omnigraph_cred.omnigraph_api.contracts import NEWEST
from omnigraph_credd.conventions.releases import SCOPE_OF, SERVER_ACTIONS
from tests.support.gate import ISSUER, Gate, Signer, policy, serve_kb, tokens_for
from tests.support.home import Home, free_port, wait_for, write
from tests.support.newer_server import HEADER, NewerServer, decoded_error
from tests.support.routes import CASES_0_14, INSERT, MATCH

ACTIONS = [action for action in SCOPE_OF if action not in SERVER_ACTIONS]
GRANTS = {
    "all": " ".join(ACTIONS),
    "devs": " ".join(f"{action}:unprotected" if SCOPE_OF[action] else action for action in ACTIONS),
    "writer": "read change",
    **{f"no_{action}": " ".join(set(ACTIONS) - {action}) for action in ACTIONS},
}
SIGNER = Signer(ISSUER)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("gate"))
    try:
        with NewerServer(token="the-gates") as upstream:
            tokens_for(home, *GRANTS)
            write(home.cwd / "policy.yaml", policy(**GRANTS))
            managers = dict.fromkeys(("all", "no_schema_apply"), "graph_list config_manage")
            write(home.cwd / "server.yaml", policy(**managers))
            write(home.cwd / "keys.json", json.dumps({"keys": [SIGNER.public]}))
            home.project(f"""
                graphs: {{kb: {{storage: s, policy: {{file: policy.yaml}}}}}}
                serve:
                  policy: {{file: server.yaml}}
                  auth:
                    mode: hybrid
                    oidc: {{issuer: "{ISSUER}", audience: omnigraph, actor_prefix: "sso:", jwks_offline_path: keys.json}}
            """)
            home.login("backend", upstream.token, upstream.url)
            yield Gate(home, "backend"), upstream
    finally:
        home.close()


@pytest.fixture
def gate(running):
    return running[0]


@pytest.fixture
def upstream(running):
    gate, server = running
    server.script = None
    become(gate, server, "0.14")
    return server


def become(gate, server, contract):
    """Upgrade the server, and check its health as a client does before each request."""
    server.contract = contract
    assert gate.ask("HEAD", "/healthz").headers.get(HEADER) == contract
    server.requests.clear()
    server.ran.clear()


def ask(gate, line, actor="all", body=None, contract="0.14", **headers):
    method, path = line.split()
    if path.endswith("if-graph-commit"):
        headers["omnigraph-if-graph-commit"] = "c1"
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return gate.ask(
        method, path, actor, headers=named | ({HEADER: contract} if contract else {}), json=body
    )


def test_the_cases_cover_the_whole_table():
    lines = (line.split() for line, _, _ in CASES_0_14)
    covered = {
        requests.match(NEWEST, method, requests.split(path.encode())).route
        for method, path in lines
    }
    assert {route.path for route in set(NEWEST.graph.routes) - covered} == {"/access"}


@pytest.mark.parametrize(
    ("line", "body", "needs"), CASES_0_14, ids=[case[0] for case in CASES_0_14]
)
def test_a_route_passes_with_what_it_needs_and_never_without(gate, upstream, line, body, needs):
    line = line.replace(" ", " /graphs/kb")

    def ran():
        return [seen for seen in upstream.ran if f"{seen.method} {seen.path}" == line]

    assert ask(gate, line, "stranger", body).status_code == 401
    for action, _, _ in needs:
        refused = ask(gate, line, f"no_{action}", body)
        assert refused.status_code == (404 if action == "invoke_query" else 403)
        assert (
            line.startswith("HEAD")
            or decoded_error(refused, "0.14")["disposition"]["effects"] == "none"
        )
    assert ran() == []
    assert ask(gate, line, "all", body).status_code == 200 and len(ran()) == 1
    decisions = gate.events("decision")[-len(needs) :]
    assert [(each["action"], each["branch"], each["target_branch"]) for each in decisions] == needs
    scoped = [target or branch for action, branch, target in needs if action != "invoke_query"]
    assert ask(gate, line, "devs", body).status_code == (
        403 if {None, "main"} & set(scoped) else 200
    )


@pytest.mark.parametrize("contract", [None, "0.12", "0.13", "0.14"])
def test_a_branch_statement_does_not_get_past_with_change_alone(gate, upstream, contract):
    become(gate, upstream, contract)
    merge = {"query": "branch merge dev into main"}
    refused = ask(gate, "POST /graphs/kb/mutate", "writer", merge, contract)
    assert (refused.status_code, upstream.requests) == (403, [])
    assert "'branch_merge' on branch 'main'" in refused.json()["error"]
    assert ask(gate, "POST /graphs/kb/mutate", "all", merge, contract).status_code == 200


@pytest.mark.parametrize("contract", ["0.12", "0.13", "0.14"])
def test_health_checks_need_no_token_and_errors_have_the_upstreams_shape(gate, upstream, contract):
    become(gate, upstream, contract)
    for line in (
        "HEAD /healthz",
        "GET /readyz",
        "HEAD /graphs/kb/healthz",
        "GET /graphs/nope/readyz",
    ):
        answer = gate.ask(*line.split())
        assert (answer.status_code, answer.headers[HEADER]) == (200, contract)
    assert {(seen.path, seen.token) for seen in upstream.requests + upstream.probes} == {
        ("/healthz", None),
        ("/readyz", None),
    }
    too_large = {"query": " " * 2**20}
    for line, actor, body, status in (
        ("GET /graphs/kb/schema", None, None, 401),
        ("GET /graphs/kb/schema", "no_read", None, 403),
        ("POST /unknown", "all", {}, 404),
        ("GET /graphs/hr/schema", "all", None, 404),
        ("PUT /graphs/kb/schema", "all", None, 405),
        ("GET /graphs/kb//schema", "all", None, 400),
        ("POST /graphs/kb/query", "all", too_large, 413),
    ):
        answer = ask(gate, line, actor, body, contract)
        assert answer.status_code == status and decoded_error(answer, contract)
    assert [seen.path for seen in upstream.requests] == ["/readyz"] * 2
    with gate.open(b"nonsense\r\n\r\n") as connection:
        assert f"{HEADER}: {contract}".encode() in connection.recv(4096)


@pytest.mark.parametrize(
    ("contract", "line", "body", "named"),
    [
        ("0.14", "POST /load", {"data": "", "onto": "main"}, "body field 'onto'"),
        ("0.14", "POST /queries/people", {"target": "main"}, "body field 'target'"),
        ("0.14", "POST /commits/c1/publish", {"target": "main"}, "body field 'target'"),
        ("0.14", "POST /mutate?branch=dev", {"query": INSERT}, "query parameter 'branch'"),
        ("0.14", "GET /snapshot?at=c1", None, "query parameter 'at'"),
        ("0.14", "DELETE /branches/dev?force=1", None, "query parameter 'force'"),
        ("0.14", "POST /mutate", {"query": "branch rename dev main"}, "'branch rename'"),
        ("0.13", "POST /mutate", {"query_source": INSERT}, "body field 'query_source'"),
        (
            "0.13",
            "POST /branches/merge",
            {"source": "dev", "dry_run": True},
            "body field 'dry_run'",
        ),
        ("0.12", "POST /branches", {"name": "a", "from_commit": "c1"}, "body field 'from_commit'"),
    ],
)
def test_what_the_contract_lacks_is_refused_by_name(gate, upstream, contract, line, body, named):
    become(gate, upstream, contract)
    line = line.replace(" ", " /graphs/kb")
    for header in (contract, None):
        answer = ask(gate, line, "all", body, header)
        assert answer.status_code == 400 and named in decoded_error(answer, contract)["error"]
    assert (
        ask(gate, line, "stranger", body, contract).status_code == 401 and upstream.requests == []
    )


def test_each_contract_has_its_own_routes(gate, upstream):
    def statuses(line, body=None):
        for contract in ("0.12", "0.13", "0.14"):
            become(gate, upstream, contract)
            status = ask(gate, line, "all", body, contract).status_code
            assert bool(upstream.requests) == (status == 200)
            yield status

    assert list(statuses("POST /graphs/kb/change", {"query": INSERT})) == [200, 404, 404]
    assert list(statuses("POST /cluster/plan", {"deployment": {}})) == [404, 200, 200]
    assert list(statuses("GET /graphs/kb/diff?from=a&to=b")) == [404, 404, 200]


def test_an_upgrade_under_a_running_gate_is_followed_at_once(gate, upstream):
    become(gate, upstream, None)
    unknown = {"query": MATCH, "at": "main"}
    assert ask(gate, "POST /graphs/kb/query", "all", unknown, None).status_code == 200
    upstream.contract = "0.14"
    assert (
        "'at'" in decoded_error(ask(gate, "POST /graphs/kb/query", "all", unknown), "0.14")["error"]
    )
    assert ask(gate, "POST /graphs/kb/queries/people", "all", {}).status_code == 200
    upstream.contract = "0.15"
    upstream.requests.clear()
    for header in ("0.15", "0.14", None):
        answer = ask(gate, "GET /graphs/kb/schema", contract=header)
        error = answer.json()
        assert (answer.status_code, answer.headers[HEADER], error["code"]) == (
            502,
            "0.15",
            "api_contract_mismatch",
        )
        assert "0.15" in error["error"] and "0.14" in error["error"]
    assert (
        ask(gate, "GET /graphs/kb/schema", "stranger").status_code == 401
        and upstream.requests == []
    )


def test_a_callers_header_passes_unchanged_and_none_is_added(gate, upstream):
    for header in ("0.13", None):
        answer = ask(gate, "GET /graphs/kb/schema", contract=header)
        assert decoded_error(answer, "0.14")["code"] == "api_contract_mismatch"
        assert upstream.requests[-1].headers[HEADER] == header
    assert ask(gate, "GET /graphs/kb/schema", contract="0.14, 0.14").status_code == 400
    assert len(upstream.requests) == 2 and upstream.ran == []


@pytest.mark.parametrize("was", [None, "0.14"], ids=["claimed", "rolled back"])
def test_a_dry_run_never_reaches_a_server_that_would_merge_for_real(gate, upstream, was):
    become(gate, upstream, was)
    upstream.contract = None
    answer = ask(
        gate, "POST /graphs/kb/branches/merge", "writer", {"source": "dev", "dry_run": True}
    )
    assert (answer.status_code, answer.json()["code"], upstream.requests) == (
        400,
        "api_contract_mismatch",
        [],
    )


def test_the_expected_actor_is_the_callers_and_not_the_gates(gate, upstream):
    def expecting(*actors, actor="all", path="/graphs/kb/schema"):
        headers = [(HEADER, "0.14"), ("authorization", f"Bearer token-of-{actor}")]
        headers += [("omnigraph-if-actor", each) for each in actors]
        return gate._client.get(gate.url + path, headers=headers)

    for refused in (
        expecting("gate"),
        expecting("All"),
        expecting("devs", path="/graphs/nope/schema"),
    ):
        assert (refused.status_code, decoded_error(refused, "0.14")["code"]) == (
            412,
            "actor_mismatch",
        )
    assert [expecting("all", "all").status_code, expecting("").status_code] == [400, 400]
    assert expecting("eve", actor="eve").status_code == 401 and upstream.requests == []
    assert expecting("all").status_code == 200


def test_access_tells_the_callers_rights_and_not_the_gates(gate, upstream):
    assert ask(gate, "GET /graphs/kb/access?branch=dev&target_branch=main", "devs").json() == {
        "actor_id": "devs",
        "graph_id": "kb",
        "branch": "dev",
        "target_branch": "main",
        "graph_wide": ["invoke_query"],
        "actions": [
            *("read", "export", "change", "maintain"),
            *("branch_delete", "commit_publish", "commit_drop", "schema_apply"),
        ],
    }
    graph_wide = ask(gate, "GET /graphs/kb/access", "writer").json()
    assert (graph_wide["graph_wide"], graph_wide["actions"]) == (["read", "change"], [])
    assert ask(gate, "GET /graphs/kb/access", None).status_code == 401 and upstream.requests == []


def test_the_listings_show_the_served_graphs_alone(gate, upstream):
    assert ask(gate, "GET /graphs").json()["graphs"] == [
        {
            "graph_id": "kb",
            "uri": f"{gate.url}/graphs/kb",
            "state": "loading",
            "read_available": False,
            "write_available": False,
            "action": "wait_for_startup",
        }
    ]
    for status, state in ((403, "ready"), (503, "blocked")):
        upstream.script = lambda _, status=status: (status, {})
        assert ask(gate, "GET /graphs").json()["graphs"][0]["state"] == state
    assert ask(gate, "GET /graphs/discovery").status_code == 403
    signed_in = ask(gate, "GET /graphs/discovery", None, authorization=f"Bearer {SIGNER.token()}")
    assert signed_in.json() == {"graphs": [{"graph_id": "kb", "display_name": "kb"}]}


def test_a_deployment_needs_the_server_policy_and_every_schema(gate, upstream):
    body = {"deployment_id": "d", "deployment": {"files": ["x" * 2**21]}}
    statuses = [
        ask(gate, "POST /cluster/deployments", actor, body).status_code
        for actor in ("no_admin", "no_schema_apply", "all")
    ]
    assert statuses == [403, 403, 200] and [seen.json for seen in upstream.requests] == [body]
    for actor, status in (("no_admin", 403), ("no_schema_apply", 200)):
        assert ask(gate, "GET /cluster/deployments/d", actor).status_code == status


def test_effects_are_unknown_once_a_request_has_gone_out(gate, upstream):
    upstream.script = lambda _: lambda handler: None
    lost_write = decoded_error(ask(gate, "POST /graphs/kb/mutate", body={"query": INSERT}), "0.14")
    assert (lost_write["code"], lost_write["disposition"]["effects"]) == (
        "outcome_unknown",
        "unknown",
    )
    lost_read = decoded_error(ask(gate, "GET /graphs/kb/schema"), "0.14")
    assert lost_read["disposition"] == {"effects": "unknown", "action": "retry"}
    lost_look_up = decoded_error(ask(gate, "POST /graphs/kb/load", body={"from": "dev"}), "0.14")
    assert lost_look_up["disposition"] == {"effects": "none", "action": "retry"}


def test_a_first_refusal_names_the_contract_and_so_does_one_for_a_dead_upstream(home):
    serve_kb(home, ada="change")
    with NewerServer(port=free_port()) as server:
        gate = Gate(home, server.url)
        assert decoded_error(gate.ask("GET", "/graphs//x"), "0.14")["code"] == "bad_request"
        for _ in range(5):
            gate.ask("GET", "/schema")
        assert len(server.probes) < 5
    answer = ask(gate, "POST /mutate", "ada", {"query": INSERT})
    assert (answer.status_code, decoded_error(answer, "0.14")["disposition"]["effects"]) == (
        502,
        "none",
    )


def test_a_gate_that_has_served_nothing_names_the_contract_while_its_daemon_is_away(home):
    serve_kb(home, ada="change")
    with NewerServer() as server:
        gate = Gate(home, server.url)
        wait_for(lambda: server.probes)
        home.project("[broken")
        home.kill()
        wait_for(lambda: "the daemon is away" in gate.text)
        answer = ask(gate, "POST /mutate", "ada", {"query": INSERT})
    assert decoded_error(answer, "0.14")["disposition"] == {"effects": "none", "action": "retry"}


def test_the_gates_memory_of_a_contract_runs_out(home):
    serve_kb(home, ada="read")
    with NewerServer() as server:
        gate = Gate(home, server.url)
        assert HEADER in gate.ask("GET", "/schema").headers
        server.contract = None
        wait_for(lambda: HEADER not in gate.ask("GET", "/schema").headers)


@pytest.mark.parametrize(
    ("contract", "release", "status"),
    [("0.13", None, 200), ("0.14", "0.17.1", 200), ("0.14", "0.18.0", 403), ("0.14", None, 403)],
)
def test_a_stored_mutation_needs_read_only_where_it_may_match(home, contract, release, status):
    serve_kb(home, blind="invoke_query change", ada="invoke_query change read")
    with NewerServer(token="the-gates") as server:
        server.contract = contract
        server.script = lambda seen: (200, {"version": release}) if "healthz" in seen.path else None
        home.login("backend", server.token, server.url)
        gate, line = Gate(home, "backend"), "POST /graphs/kb/queries/add_person"
        answer = ask(gate, line, "blind", {}, contract)
        assert answer.status_code == status
        assert status == 200 or "denies 'read' on branch 'main'" in answer.text
        assert ask(gate, line, "ada", {}, contract).status_code == 200
