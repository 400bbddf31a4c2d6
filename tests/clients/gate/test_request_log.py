"""The line that ends each request, and the lines for what is in force."""

import hashlib
import json
import re
import socket
import time

import pytest

from examples.upstream import CHANGED
from omnigraph_cred.gate.client_address import ClientAddresses
from omnigraph_cred.gate.reading_for_log import BODY_WAIT_SECONDS
from tests.support.gate import ISSUER, Gate, Signer, head, policy, serve_kb, tokens_for
from tests.support.home import wait_for, write
from tests.support.mcp_endpoint import ServerWithMcp

GRANTS = {
    "ada": "read change invoke_query branch_create branch_merge branch_delete",
    "bob": "read invoke_query change:unprotected",
}
MODES = pytest.mark.parametrize("mode", ["gate", "upstream"])


def start(home, upstream, mode="gate", *flags, **auth):
    serve_kb(home, **GRANTS)
    if auth:
        config = {"serve": {"policies": {"kb": {"file": "policy.yaml"}}, "auth": auth}}
        home.project(json.dumps(config))
    if mode == "upstream":
        lent = write(home.root / "lent.json", json.dumps({a: f"upstream-{a}" for a in GRANTS}))
        flags = (*flags, "--actor-tokens", lent, "--upstream-decides")
    return Gate(home, upstream.url, *flags)


def ending(gate, answer):
    request_id = answer.headers["x-request-id"]
    (line,) = wait_for(lambda: [e for e in gate.events("request") if e["request_id"] == request_id])
    return line


def told(gate, *request, fields="actor outcome status action graph branch query", **options):
    line = ending(gate, gate.ask(*request, **options))
    return " ".join(str(line[name]) for name in fields.split())


@MODES
def test_one_id_joins_the_caller_the_upstream_the_decision_and_the_end(home, upstream, mode):
    gate = start(home, upstream, mode)
    commit = {"commit": {"graph_commit_id": "01COMMIT"}}
    upstream.script = lambda _: time.sleep(0.05) or (200, CHANGED | commit, {"x-request-id": "its"})
    forged = {"x-request-id": "mine", "x_request_id": "too", "connection": "x-request-id"}
    answer = gate.ask("POST", "/graphs/kb/mutate", "ada", json={"branch": "dev"}, headers=forged)
    line, (decision,) = ending(gate, answer), gate.events("decision")
    ours = answer.headers["x-request-id"]
    assert re.fullmatch("[0-9a-f]{24}", ours) and decision["request_id"] == ours
    seen = upstream.requests[-1].headers
    assert seen.get_all("x-request-id") == [ours] and "x_request_id" not in seen
    assert (decision["graph"], decision["branch"]) == ("kb", "dev")
    assert line.pop("seconds") >= 0.05 and line.pop("time")
    assert line == {
        "event": "request",
        "request_id": ours,
        "caller_request_id": "mine",
        "actor": "ada",
        "action": "change",
        "graph": "kb",
        "branch": "dev",
        "target_branch": None,
        "outcome": "written",
        "status": 200,
        "query": None,
        "commit": "01COMMIT",
        "method": "POST",
        "path": "/graphs/kb/mutate",
        "client": "127.0.0.1",
    }


@MODES
def test_the_outcome_tells_a_write_that_ran_from_one_that_did_not_or_may_have(home, upstream, mode):
    gate = start(home, upstream, mode)
    change = ("POST", "/graphs/kb/mutate", "ada")
    for scripted, expected in [
        ((400, {"error": "parse error"}), "failed 400"),
        ((403, {"error": "policy"}), "refused 403"),
        ((500, {"error": "disk"}), "unknown 500"),
        (lambda handler: None, "unknown 502"),
    ]:
        upstream.script = lambda _, scripted=scripted: scripted
        assert told(gate, *change, json={}) == f"ada {expected} change kb main None"
    assert told(gate, "GET", "/graphs/kb/snapshot", "ada") == "ada failed 502 read kb main None"
    upstream.__exit__(None, None, None)
    assert told(gate, *change, json={}) == "ada failed 502 change kb main None"


@MODES
def test_stored_queries_merges_and_loads_name_what_they_act_on(home, upstream, mode):
    gate = start(home, upstream, mode)

    def post(path, **options):
        fields = "outcome action branch target_branch query"
        return told(gate, "POST", f"/graphs/kb{path}", "ada", fields=fields, **options)

    assert (
        post("/queries/add_person", json={"branch": "dev"}) == "written change dev None add_person"
    )
    reads = "read" if mode == "gate" else "invoke_query"
    assert post("/queries/people", json={}) == f"ok {reads} main None people"
    assert (
        post("/query", json={"query": "query q() {}", "branch": "dev"}) == "ok read dev None None"
    )
    assert post("/branches/merge", json={"source": "dev"}) == "written branch_merge dev main None"
    in_chunks = iter([b'{"branch":', b' "dev"}'])

    def refuse_after_chunks(handler):
        while handler.headers["transfer-encoding"] and handler.rfile.readline() != b"0\r\n":
            pass
        handler.answer(403, {}, {"connection": "close"})

    upstream.script = lambda _: refuse_after_chunks
    assert post("/mutate", content=in_chunks) == "refused change dev None None"
    loaded = {"branch": "dev", "branch_created": False, "tables": []}
    upstream.script = lambda seen: None if seen.method == "GET" else (200, loaded)
    large = {"data": "x" * (2 << 20), "branch": "dev"}
    assert post("/load", json=large) == "written change dev None None"


def test_what_only_the_upstream_can_read_still_gets_there_and_may_have_written(home, upstream):
    gate = start(home, upstream, "upstream")
    for path, body in (("/graphs/kb/mutate", b'{"a": 1, "a": 2}'), ("/graphs/kb/later", b"?")):
        upstream.script = lambda _: (200, {})
        assert told(gate, "POST", path, "ada", content=body) == "ada unknown 200 None kb None None"
        assert upstream.requests[-1].body == body
    upstream.script = lambda _: (200, {"source": "dev", "target": "main", "outcome": "merged"})
    merge = ("POST", "/graphs/kb/branches/merge", "ada")
    fields = "outcome target_branch"
    assert told(gate, *merge, content=b'{"x": 1, "x": 2}', fields=fields) == "written main"


def test_whoever_is_refused_with_a_valid_token_is_named(home, upstream):
    gate = start(home, upstream)
    assert told(gate, "POST", "/mutate", "bob", json={}) == "bob refused 403 change kb main None"
    stored = told(gate, "POST", "/queries/add_person", "bob", json={})
    assert stored == "bob refused 403 change kb main add_person"
    hidden = told(gate, "POST", "/queries/unlisted", "bob", json={})
    assert hidden == "bob refused 404 change kb main unlisted"
    assert told(gate, "GET", "/graphs/hr/schema", "bob") == "bob failed 404 None hr None None"
    assert told(gate, "GET", "/no/such?q=data", "bob", fields="actor path") == "bob /no/such"
    assert told(gate, "GET", "/schema", token="x") == "None refused 401 read kb None None"
    assert told(gate, "GET", "/healthz", fields="actor outcome") == "None ok"
    broken = head("POST /mutate", "ada", "Transfer-Encoding: chunked") + b"zz\r\n"
    assert gate.raw_status(broken) == 400 == gate.events("request")[-1]["status"]


def test_so_is_a_person_whose_token_is_well_signed_but_does_not_get_in(home, upstream):
    signer = Signer(ISSUER)
    write(home.cwd / "keys.json", json.dumps({"keys": [signer.public]}))
    write(home.cwd / "actors.txt", "sso:ada@x")
    oidc = {"issuer": ISSUER, "audience": "omnigraph", "jwks_offline_path": "keys.json"}
    oidc |= {"actor_claim": "email", "actor_prefix": "sso:", "require": {"team": "graphs"}}
    oidc["allowed_actors_path"] = "actors.txt"
    home.project(json.dumps({"serve": {"auth": {"mode": "oidc", "oidc": oidc}}}))
    gate = Gate(home, upstream.url)
    good = {"email": "ada@x", "team": "graphs"}
    for token, actor in [
        (signer.token(**good | {"email": "bob@x"}), "sso:bob@x"),
        (signer.token(**good | {"team": "sales"}), "sso:ada@x"),
        (signer.token(**good, exp=1), "sso:ada@x"),
        (signer.token(**good, aud="other", email_verified=False), None),
        (Signer(ISSUER).token(**good), None),
    ]:
        assert told(gate, "GET", "/schema", token=token, fields="actor status") == f"{actor} 401"
        assert gate.events("decision")[-1]["actor"] == actor


def start_with_bob_shut_out(home, upstream, mode):
    write(home.cwd / "denied", "bob\n")
    return start(home, upstream, mode, denied_actors_path="denied")


def told_of_a_late_body(gate, request, actor, body):
    """A proxy in front of the gate passes a head on at once, and its body as that comes."""
    with gate.open(head(request, actor, body=body).removesuffix(body)) as connection:
        time.sleep(0.2)
        connection.sendall(body)
        assert connection.recv(4096).split()[1] == b"403"
    line = gate.events("request")[-1]
    return " ".join(str(line[name]) for name in ("actor", "action", "graph", "branch", "query"))


@MODES
def test_a_refusal_names_its_branch_though_the_body_comes_after_the_head(home, upstream, mode):
    gate = start_with_bob_shut_out(home, upstream, mode)
    on_dev = b'{"branch": "dev"}'
    arguments = {"graph": "kb", "name": "add_person", "branch": "dev"}
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call"}
    call["params"] = {"name": "mutate", "arguments": arguments}
    for request, body, expected in [
        ("POST /graphs/kb/queries/add_person", on_dev, "invoke_query kb dev add_person"),
        ("POST /graphs/kb/mutate", on_dev, "change kb dev None"),
        ("POST /mcp", json.dumps(call).encode(), "invoke_query kb dev add_person"),
        ("POST /graphs/kb/mutate", b"not JSON", "None kb None None"),
        ("DELETE /graphs/kb/branches/dev", b"", "branch_delete kb None None"),
    ]:
        assert told_of_a_late_body(gate, request, "bob", body) == f"bob {expected}"
    assert not upstream.requests


def test_a_body_that_was_read_and_made_no_sense_is_not_told_as_an_empty_one(home, upstream):
    gate = start_with_bob_shut_out(home, upstream, "gate")
    assert gate.raw_status(head("POST /queries/add_person", "bob", body=b"not JSON")) == 403
    assert gate.events("request")[-1]["branch"] is None


def test_a_refusal_on_a_flat_route_names_the_one_graph(home, upstream):
    gate = start_with_bob_shut_out(home, upstream, "gate")
    assert told_of_a_late_body(gate, "POST /mutate", "bob", b"{}") == "bob change kb main None"


@MODES
def test_a_refusal_asks_for_no_body_and_reads_only_a_known_callers_small_one(home, upstream, mode):
    gate = start_with_bob_shut_out(home, upstream, mode)
    request, large = "POST /graphs/kb/mutate", b" " * 4095 + b"{}"
    in_chunks = head(request, "bob", "Transfer-Encoding: chunked") + b"2\r\n{}\r\n0\r\n\r\n"
    for sent in [
        head(request, "bob", body=large),
        in_chunks,
        head(request, "bob", "Expect: 100-continue", "Content-Length: 2"),
        head(request, "bob", "Content-Length: 2"),
    ]:
        assert gate.raw_status(sent) == 403
        assert gate.events("request")[-1]["branch"] is None
    with gate.open(head(request, "bob", "Content-Length: 2")) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(4096).split()[1] == b"403"
    assert gate.raw_status(head(request, "stranger", "Content-Length: 2")) == 401
    assert gate.events("request")[-1]["seconds"] < BODY_WAIT_SECONDS


def test_a_caller_who_leaves_during_a_write_still_leaves_a_line(home, upstream, held):
    gate = start(home, upstream)
    with gate.open(head("POST /mutate", "ada", "X-Hold: 1", body=b"{}")):
        wait_for(lambda: upstream.requests)
    (line,) = wait_for(lambda: gate.events("request"))
    assert (line["actor"], line["outcome"], line["status"]) == ("ada", "unknown", 0)


@MODES
def test_a_tool_call_is_told_as_its_route(home, mode):
    with ServerWithMcp(token="upstream-bob") as server:
        home.login("up", "upstream-bob", server.url)
        gate = start(home, server, mode)

        def call(tool, **arguments):
            params = {"name": tool, "arguments": {"graph": "kb", **arguments}}
            message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
            return told(gate, "POST", "/mcp", "bob", json=message)

        stored = {"name": "add_person", "params": {"name": "N"}}
        server.add_person = lambda _: CHANGED | {"branch": "dev"}
        assert call("mutate", **stored, branch="dev") == "bob written 200 change kb dev add_person"
        refusal = {"isError": True, "structuredContent": {"status": 403, "error": {}}}
        server.script = lambda seen: (200, {"result": refusal}) if seen.path == "/mcp" else None
        assert call("branches_delete", name="dev") == "bob refused 403 branch_delete kb None None"
        server.script = None
        listing = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
        assert told(gate, "POST", "/mcp", "bob", json=listing, fields="outcome") == "ok"


@MODES
def test_a_commit_is_looked_up_only_if_asked_and_named_only_if_certain(home, upstream, mode):
    def commit_of(gate):
        return told(
            gate, "POST", "/graphs/kb/mutate", "ada", json={"branch": "dev"}, fields="commit"
        )

    def beside(**other):
        def script(seen):
            if seen.method == "POST":
                made = {"graph_commit_id": "other", "created_at": time.time_ns() // 1000}
                upstream.commits.append(made | {"graph_branch": "dev"} | other)

        upstream.script = script

    assert commit_of(start(home, upstream, mode)) == "None" and len(upstream.requests) == 1
    gate = start(home, upstream, mode, "--look-up-commits")
    assert commit_of(gate) == "c2"
    beside(graph_branch=None)
    assert commit_of(gate) == "c4"
    beside()
    assert commit_of(gate) == "None"
    for answer in (CHANGED | {"affected_nodes": 0}, CHANGED | {"actor_id": "another"}):
        beside()
        adds = upstream.script
        upstream.script = lambda s, adds=adds, a=answer: (
            adds(s) or (s.method == "POST" and (200, a))
        )
        assert commit_of(gate) == "None"


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "client"),
    [
        ("192.0.2.1", ",10.0.0.9", "192.0.2.1"),
        ("10.0.0.1", "", "10.0.0.1"),
        ("10.0.0.1", ",6.6.6.6, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
        ("::ffff:10.0.0.1", ",192.0.2.1:5000", "192.0.2.1"),
        ("10.0.0.1", ",[2001:db8::1]:5000", "2001:db8::1"),
        ("10.0.0.1", ',6.6.6.6, fe80::1%"forged"', "fe80::1"),
        ("10.0.0.1", ",192.0.2.1, unknown", "10.0.0.1"),
        ("10.0.0.1", "," + "6.6.6.6," * 500 + "192.0.2.1", "192.0.2.1"),
    ],
)
def test_the_client_is_the_nearest_address_that_is_no_listed_proxy(peer, forwarded_for, client):
    assert ClientAddresses(["10.0.0.0/24"]).of(peer, forwarded_for.encode()) == client


def test_only_a_listed_proxy_is_believed_in_every_worker(home, upstream):
    via = {"headers": {"x-forwarded-for": "192.0.2.1"}, "fields": "client"}
    assert told(start(home, upstream), "GET", "/healthz", **via) == "127.0.0.1"
    gate = start(home, upstream, "gate", "--trusted-proxy", "127.0.0.0/8", "--workers", "2")
    assert {told(gate, "GET", "/healthz", **via) for _ in range(20)} == {"192.0.2.1"}
    flags = ("--upstream", upstream.url, "--trusted-proxy", "proxy.test")
    error = home.error("check", *flags, program="omnigraph-gate")
    assert error["exit"] == 2 and "--trusted-proxy" in error["message"]


def test_each_list_and_policy_that_takes_effect_gets_a_line_and_a_metric(home, upstream):
    def sha256(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()

    def in_force():
        return {(line["kind"], line["name"]): line["digest"] for line in gate.events("in_force")}

    tokens = tokens_for(home, "ada")
    rules, denied = write(home.cwd / "p.yaml", policy(ada="read")), write(home.cwd / "denied", "")
    allowed = write(home.cwd / "allowed", "ada\n")
    write(home.cwd / "keys.json", json.dumps({"keys": [Signer(ISSUER).public]}))
    oidc = {"issuer": ISSUER, "audience": "a", "jwks_offline_path": "keys.json"}
    auth = {"mode": "hybrid", "oidc": oidc | {"allowed_actors_path": "allowed"}}
    auth["denied_actors_path"] = "denied"
    home.project(json.dumps({"serve": {"policies": {"kb": {"file": "p.yaml"}}, "auth": auth}}))
    flags = ("--actor-tokens", tokens, "--metrics-bind", "127.0.0.1:0", "--workers", "2")
    gate = Gate(home, upstream.url, *flags)
    seen = set()
    for _ in ("at the start", "after a change"):
        listed = home.json("actors", "list", program="omnigraph-gate")["lists"][0]["digest"]
        expected = {("tokens", ""): listed, ("actor_tokens", ""): listed}
        expected |= {("policy", "graph.kb"): sha256(rules), ("deny_list", ""): sha256(denied)}
        expected["allowlist", ISSUER] = sha256(allowed)
        wait_for(lambda expected=expected: in_force() == expected)
        digests = re.findall(r'in_force\{digest="(\w+)".* 1.0', gate.metrics())
        assert sorted(digests) == sorted(expected.values()) and seen.isdisjoint(digests)
        assert sha256(tokens) not in gate.text
        seen.update(digests)
        lines = len(gate.events("in_force"))
        for path, text in ((rules, policy(ada="change")), (denied, "bob"), (allowed, "bob")):
            write(home.root / "next", text).replace(path)
        write(home.root / "next", '{"bob": "new"}').replace(tokens)
    assert lines == 10
