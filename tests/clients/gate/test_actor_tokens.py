"""`--actor-tokens` and `--upstream-decides`, through a running gate."""

import hashlib
import json
import threading

import httpx
import pytest

from tests.support.gate import PREFIX, Gate, head, serve_kb, tokens_for
from tests.support.home import wait_for, write
from tests.support.newer_server import NewerServer

MODES = pytest.mark.parametrize("flags", [[], ["--upstream-decides"]], ids=["gate", "upstream"])


def lend(home, *actors):
    return write(home.root / "upstream.json", json.dumps({a: f"upstream-{a}" for a in actors}))


@pytest.fixture
def passing(home, upstream):
    tokens_for(home, "ada")
    return Gate(home, upstream.url, "--actor-tokens", lend(home, "ada"), "--upstream-decides")


@MODES
def test_a_request_goes_with_its_actors_token_and_never_with_the_gates(home, upstream, flags):
    serve_kb(home, **dict.fromkeys(("ada", "bob"), "read change invoke_query branch_create"))
    home.login("up", "the-gates-own", upstream.url)
    gate = Gate(home, "up", "--actor-tokens", lend(home, "ada"), *flags)
    requests = [("GET", "/schema", None), ("POST", "/queries/add_person", {})]
    requests += [("POST", "/load", {"data": "", "branch": "new"})]
    for method, path, body in requests:
        allowed = gate.ask(method, f"/graphs/kb{path}", "ada", json=body)
        assert allowed.status_code == 200 and "upstream-ada" not in allowed.text + str(
            allowed.headers
        )
        refused = gate.ask(method, f"/graphs/kb{path}", "bob", json=body)
        assert refused.status_code == 403 and "--actor-tokens" in refused.json()["error"]
        assert gate.status(method, f"/graphs/kb{path}", token="upstream-ada", json=body) == 401
    assert gate.status("TRACE", "/graphs/kb/schema", "ada") == 405
    assert {seen.token for seen in upstream.requests} == {"upstream-ada"}
    assert gate.status("GET", "/healthz") == gate.status("GET", "/openapi.json") == 200
    assert {seen.token for seen in upstream.requests[-2:] + upstream.probes} == {None}
    denials = [record for record in gate.events("decision") if record["outcome"] == "deny"]
    assert [(record["actor"], record["rule"]) for record in denials] == [
        ("bob", "no-actor-token")
    ] * 3
    assert "upstream-ada" not in gate.text and home.holders("upstream-ada") == []


@MODES
def test_the_list_is_followed_live_and_across_a_restart_of_the_daemon(home, upstream, flags):
    tokens_for(home, "ada", "bob")
    path = lend(home, "ada")
    gate = Gate(home, upstream.url, "--actor-tokens", path, *flags)
    lend(home, "bob")
    wait_for(lambda: gate.status("GET", "/schema", "bob") == 200)
    assert gate.status("GET", "/schema", "ada") == 403
    home.kill()
    wait_for(lambda: gate.events("reconnected"))
    assert gate.status("GET", "/schema", "ada") == 403
    write(path, '{"ada": "half')
    wait_for(lambda: "last good version" in gate.text)
    assert (
        gate.status("GET", "/schema", "bob") == 200
        and upstream.requests[-1].token == "upstream-bob"
    )
    assert "no credential" not in gate.text


def test_one_file_serves_as_both_lists_and_the_policy_still_counts(home, upstream):
    serve_kb(home, ada="read")
    gate = Gate(home, upstream.url, "--actor-tokens", home.env[PREFIX + "S_FILE"])
    assert gate.status("GET", "/schema", "ada") == 200
    assert gate.status("POST", "/mutate", "ada", json={}) == 403
    assert [seen.token for seen in upstream.requests] == ["token-of-ada"]


@MODES
def test_a_token_that_the_upstream_lacks_is_not_blamed_on_the_caller(home, upstream, flags):
    serve_kb(home, ada="change")
    upstream.token = "another"
    gate = Gate(home, upstream.url, "--actor-tokens", lend(home, "ada"), *flags)
    answer = gate.ask("POST", "/graphs/kb/mutate", "ada", json={})
    assert answer.status_code == 502 and "restart it" in answer.json()["error"]
    assert len(upstream.requests) == 1


@pytest.mark.parametrize(
    ("flags", "code", "says"),
    [
        ("--upstream-decides", "usage", "needs --actor-tokens"),
        ("--actor-tokens good --forward-static-tokens", "usage", "takes the place of"),
        ("--actor-tokens good --upstream-decides --graph kb", "usage", "cannot go with --graph"),
        (
            "--actor-tokens good --upstream-decides --upstream http://127.0.0.1:9/graphs/kb",
            "usage",
            "one graph's URL",
        ),
        ("--actor-tokens good --unauthenticated", "bad_config", "tell actors apart"),
        ("--actor-tokens missing", "bad_config", "missing"),
        ("--actor-tokens empty", "bad_config", "holds no token"),
        ("--actor-tokens shared", "bad_config", "repeats a token"),
    ],
)
def test_a_start_that_could_not_keep_actors_apart_is_refused(home, upstream, flags, code, says):
    for name, text in {
        "good": '{"a": "t"}',
        "empty": "{}",
        "shared": '{"a": "t", "b": "t"}',
    }.items():
        write(home.cwd / name, text)
    env = {} if "--unauthenticated" in flags else {PREFIX: "static"}
    error = home.error(
        "check", "--upstream", upstream.url, *flags.split(), program="omnigraph-gate", env=env
    )
    assert error["code"] == code and says in error["message"]


def test_a_policy_that_is_not_applied_gets_a_warning(home, upstream):
    serve_kb(home, ada="read")
    gate = Gate(home, upstream.url, "--actor-tokens", lend(home, "ada"), "--upstream-decides")
    assert gate.status("POST", "/graphs/other/mutate", "ada", json={}) == 200
    assert "applies no policy" in gate.text and "default-deny" not in gate.text


def test_any_route_of_any_release_passes_as_it_is(passing, upstream):
    upstream.headers["omnigraph-http-api"] = "0.99"
    upstream.script = lambda seen: (403, {"error": "its own"}) if "denied" in seen.path else None
    headers = {"omnigraph-http-api": "0.99", "omnigraph-if-actor": "x", "x-omnigraph-actor": "root"}
    for method, path, body in [
        ("POST", "/mcp", b'{"jsonrpc": "2.0"}'),
        ("PUT", "/graphs/kb/not-invented-yet?a=1&a=2", b"\xff no JSON"),
        ("DELETE", "/graphs/kb/branches/a%2Fb", b""),
        ("GET", "/graphs", b""),
    ]:
        assert passing.status(method, path, "ada", content=body, headers=headers) == 200
        seen = upstream.requests[-1]
        assert (seen.method, seen.path, seen.body, seen.token) == (
            method,
            path,
            body,
            "upstream-ada",
        )
        assert [seen.headers[name] for name in headers] == ["0.99", "x", "ada"]
        assert passing.status(method, path, content=body) == 401
    assert passing.ask("GET", "/denied?q=data", "ada").json() == {"error": "its own"}
    last = passing.events("decision")[-1]
    assert (last["actor"], last["method"], last["path"]) == ("ada", "GET", "/denied")
    assert len(upstream.requests) == 5


def test_a_newer_server_sees_the_true_actor(home):
    tokens_for(home, "ada")
    with NewerServer(token="upstream-ada") as server:
        gate = Gate(home, server.url, "--actor-tokens", lend(home, "ada"), "--upstream-decides")
        as_ada = {"OMNIGRAPH_BEARER_TOKEN": "token-of-ada"}
        assert "Ada" in home.ok(
            "query", "people", "--server", gate.url, "--graph", "kb", env=as_ada
        )


def test_a_body_of_any_size_passes_and_the_connections_are_kept(passing, upstream):
    body = bytes(range(256)) * (160 << 10)
    upstream.script = lambda seen: (200, {"sha": hashlib.sha256(seen.body).hexdigest()})
    with httpx.Client(headers={"authorization": "Bearer token-of-ada"}, timeout=60) as client:
        for _ in range(2):
            answer = client.post(f"{passing.url}/graphs/kb/load", content=body)
            assert answer.json()["sha"] == hashlib.sha256(body).hexdigest()
    assert len(body) > 32 << 20 and len({seen.port for seen in upstream.requests}) == 1


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def read_until(connection, wanted):
    received = b""
    while wanted not in received:
        piece = connection.recv(4096)
        assert piece, received
        received += piece
    return received


def test_both_ways_stream_at_once(passing, upstream):
    """Each piece comes back before the next is sent, which any buffering would prevent."""

    def echo(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
        while size := int(handler.rfile.readline(), 16):
            handler.wfile.write(chunk(handler.rfile.read(size + 2)[:-2].upper()))
        handler.wfile.write(chunk(b""))

    upstream.script = lambda _: echo
    with passing.open(
        head("POST /mcp", "ada", "Transfer-Encoding: chunked", "Expect: 100-continue")
    ) as caller:
        assert b" 100 " in read_until(caller, b"\r\n\r\n")
        for word in (b"one", b"two"):
            caller.sendall(chunk(word))
            read_until(caller, word.upper())
        caller.sendall(chunk(b""))
        read_until(caller, chunk(b""))


@pytest.mark.parametrize("ending", [b"", b"not a chunk\r\n"], ids=["leaves", "breaks"])
def test_a_body_that_is_cut_short_never_looks_whole_upstream(passing, upstream, ending):
    got, has_begun = [], threading.Event()

    def read_all(handler):
        got.append(handler.rfile.read(len(chunk(b"half"))))
        has_begun.set()
        got.append(handler.rfile.read())

    upstream.script = lambda _: read_all
    with passing.open(
        head("POST /load", "ada", "Transfer-Encoding: chunked") + chunk(b"half")
    ) as caller:
        assert has_begun.wait(30)
        if ending:
            caller.sendall(ending)
            assert b" 400 " in read_until(caller, b"\r\n")
    wait_for(lambda: len(got) == 2)
    assert got == [chunk(b"half"), b""] and passing.events("error") == []


def test_an_early_refusal_by_the_upstream_reaches_a_caller_who_is_still_sending(passing, upstream):
    upstream.script = lambda _: lambda handler: handler.answer(413, {"error": "too large"})
    with passing.open(
        head("POST /load", "ada", "Transfer-Encoding: chunked") + chunk(b"x")
    ) as caller:
        answer = read_until(caller, b"too large")
    assert b" 413 " in answer and b"connection: close" in answer


def test_an_upstream_that_hangs_up_on_a_streamed_write_is_a_502_and_is_not_asked_again(
    passing, upstream
):
    upstream.script = lambda _: lambda handler: None
    assert passing.status("POST", "/mutate", "ada", json={}) == 502 and len(upstream.requests) == 1


@MODES
def test_a_gate_whose_file_is_gone_does_not_come_back_on_another(home, upstream, flags):
    serve_kb(home, ada="read")
    gate = Gate(home, upstream.url, "--actor-tokens", lend(home, "ada"), *flags)
    (home.cwd / "omnigraph.yaml").unlink()
    home.kill()
    wait_for(lambda: "restart the gate" in gate.text.partition("the daemon is away")[2])
    assert gate.status("GET", "/schema", "ada") == 503


def test_the_gates_own_login_may_be_locked(home, upstream):
    tokens_for(home, "ada")
    home.ok("vault", "init", input="pass\n")
    home.login("up", "the-gates-own", upstream.url)
    home.ok("lock")
    assert (
        Gate(home, "up", "--actor-tokens", lend(home, "ada")).status("GET", "/schema", "ada") == 200
    )
