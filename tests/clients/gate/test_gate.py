import concurrent.futures
import contextlib
import os
import signal
import ssl
import threading
from types import SimpleNamespace

import httpx
import pytest
import trio
import trio.testing
import trustme

from examples.upstream import Upstream
from omnigraph_cred.relay import http_server
from omnigraph_cred.relay.connection import (
    HEAD_SECONDS,
    IDLE_SECONDS,
    PATROL_SECONDS,
    STALL_SECONDS,
    CallerConnection,
    patrol,
)
from omnigraph_cred.relay.exchange import converse
from tests.support.gate import Gate, head, serve_kb
from tests.support.home import free_port, need, wait_for, write

WRITE = head("POST /mutate", "ada", body=b"{}")
ONE_SLOT = {"OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX": "1"}


@pytest.fixture(autouse=True)
def served(home):
    serve_kb(home, ada="read export change", bob="read change")


def hold(gate, upstream, body=b"{}"):
    before = len(upstream.requests)
    connection = gate.open(head("POST /mutate", "ada", "X-Hold: 1", body=body))
    wait_for(lambda: len(upstream.requests) > before)
    return connection


def test_curl_talks_to_it_over_tls_and_it_to_its_upstream(home):
    need("curl")
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    (leaf := authority.issue_cert("127.0.0.1")).configure_cert(context)
    ca = write(home.path / "ca.pem", authority.cert_pem.bytes())
    pem = write(home.root / "gate.pem", leaf.private_key_and_cert_chain_pem.bytes())
    with Upstream(tls=context) as upstream:
        home.config(f"servers: {{backend: {{url: '{upstream.url}', ca_file: ca.pem}}}}")
        gate = Gate(home, "backend", "--tls-cert", pem, "--tls-key", pem)
        curl = (
            "curl",
            "-sS",
            "--cacert",
            ca,
            "-H",
            "Authorization: Bearer token-of-ada",
            "-w",
            " %{num_connects}\n",
        )
        lines = home.run(
            *curl, "-d", "{}", f"{gate.url}/mutate", f"{gate.url}/query"
        ).stdout.splitlines()
        assert (
            "affected_nodes" in lines[0]
            and "Ada" in lines[1]
            and [line[-1] for line in lines] == ["1", "0"]
        )
        assert len({seen.port for seen in upstream.requests}) == 1
        home.config(f"servers: {{backend: {{url: '{upstream.url}'}}}}")
        wait_for(lambda: gate.status("GET", "/schema", "ada") == 502)


def test_tokens_rotate_without_a_restart_and_a_broken_list_changes_nothing(home, upstream):
    gate = Gate(home, upstream.url, "--metrics-bind", "127.0.0.1:0")
    path = write(home.root / "tokens.json", '{"ada": "rotated"}')
    wait_for(lambda: gate.status("GET", "/schema", "ada") == 401)
    path.write_text('{"ada": marked')
    wait_for(lambda: "last good version" in gate.text)
    assert gate.status("GET", "/schema", token="rotated") == 200 and "marked" not in gate.text
    metrics = gate.metrics()
    assert (
        'failures_total{source="tokens"} 0.0' not in metrics
        and "omnigraph_gate_daemon_up 1.0" in metrics
    )
    assert (
        'decisions_total{action="read",outcome="allow"}' in metrics
        and 'requests_total{status="401"} 1.0' in metrics
    )
    path.write_text("{}")
    wait_for(lambda: gate.status("GET", "/schema", token="rotated") == 401)


def test_it_presents_the_daemons_credential_and_follows_its_rotation(home, upstream):
    home.login("backend", "one", upstream.url)
    gate = Gate(home, "backend")
    assert (
        gate.ask("GET", "/schema", "ada").json()["actor"] == "ada"
        and upstream.requests[-1].token == "one"
    )
    home.login("backend", "two", None)
    home.project("[broken")
    wait_for(
        lambda: gate.status("GET", "/schema", "ada") == 200 and upstream.requests[-1].token == "two"
    )
    home.login("backend", "for the new place", "https://moved.test")
    wait_for(lambda: gate.ask("GET", "/schema", "ada") and upstream.requests[-1].token is None)
    assert {seen.token for seen in upstream.requests} == {"one", "two", None}


def test_an_actors_name_stays_text_in_its_header(home, upstream):
    home.project("")
    write(home.root / "tokens.json", '{"zoë 100%": "t3"}')
    assert (
        Gate(home, upstream.url).ask("GET", "/schema", token="t3").json()["actor"]
        == "zo%C3%AB 100%25"
    )


def test_static_tokens_can_be_forwarded(home, upstream):
    home.login("backend", "the gate's", upstream.url)
    Gate(home, "backend", "--forward-static-tokens").ask("GET", "/schema", "ada")
    assert upstream.requests[0].token == "token-of-ada"


def test_an_answer_streams_with_back_pressure(home, upstream):
    sent, stalled = [], threading.Event()

    def flood(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        handler.connection.settimeout(1)
        with contextlib.suppress(TimeoutError):
            while len(sent) < 1024:
                sent.append(handler.connection.sendall(bytes(1 << 20)))
        stalled.set()

    upstream.script = lambda _: flood
    with Gate(home, upstream.url).open(head("POST /export", "ada", body=b"{}")) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        assert stalled.wait(60) and len(sent) < 64


def test_an_answer_that_the_upstream_cuts_off_is_cut_off(home, upstream):
    upstream.script = lambda _: (
        lambda h: h.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n")
    )
    with pytest.raises(httpx.RemoteProtocolError):
        Gate(home, upstream.url).ask("POST", "/export", "ada", json={})


def test_a_dead_upstream_is_502_and_only_a_read_is_tried_again(home, upstream):
    gate = Gate(home, upstream.url)
    for method, path, expected in (("GET", "/schema", (200, 2)), ("POST", "/mutate", (502, 1))):
        upstream.script = None
        gate.ask("GET", "/schema", "ada")
        upstream.requests.clear()
        upstream.script = lambda _: (lambda handler: None) if len(upstream.requests) == 1 else None
        status = gate.status(method, path, "ada", json={} if method == "POST" else None)
        assert (status, len(upstream.requests)) == expected
    answer = Gate(home, f"http://127.0.0.1:{free_port()}").ask("GET", "/schema", "ada")
    assert (answer.status_code, answer.json()["code"]) == (502, "internal")


def test_a_kept_connection_that_the_upstream_closed_costs_no_write(home, upstream):
    gate = Gate(home, upstream.url)
    assert gate.raw_status(WRITE) == 200
    upstream.hang_up()
    assert gate.raw_status(WRITE) == 200


def test_an_actor_at_its_limit_gets_429_and_holds_up_nobody(home, upstream, held):
    gate, second_gate = (Gate(home, upstream.url) for _ in range(2))
    with contextlib.ExitStack() as stack:
        writes = [stack.enter_context(hold(gate, upstream)) for _ in range(16)]
        for each in (gate, second_gate):
            answer = each.ask("POST", "/mutate", "ada", json={})
            assert (answer.status_code, answer.json()["code"], answer.headers["retry-after"]) == (
                429,
                "too_many_requests",
                "1",
            )
        assert gate.status("POST", "/schema/apply", "ada", json={}) == 403
        assert (
            gate.status("POST", "/query", "ada", json={})
            == gate.status("POST", "/mutate", "bob", json={})
            == 200
        )
        held.set()
        assert all(connection.recv(12) == b"HTTP/1.1 200" for connection in writes)
    wait_for(lambda: gate.raw_status(WRITE) == 200)


def test_bytes_in_flight_are_limited_too(home, upstream, held):
    gate = Gate(home, upstream.url, env={"OMNIGRAPH_PER_ACTOR_BYTES_MAX": "100"})
    with hold(gate, upstream, b"{}".ljust(90)):
        assert [
            gate.status("POST", "/mutate", "ada", content=b"{}".ljust(size)) for size in (11, 10)
        ] == [429, 200]


@pytest.mark.parametrize("ending", ["success", "upstream fails", "client leaves", "gate is killed"])
def test_a_slot_comes_back(home, upstream, held, ending):
    gate, witness = (Gate(home, upstream.url, env=ONE_SLOT) for _ in range(2))
    with hold(gate, upstream) as connection:
        assert witness.raw_status(WRITE) == 429
        {
            "success": held.set,
            "upstream fails": upstream.hang_up,
            "client leaves": connection.close,
            "gate is killed": gate.process.kill,
        }[ending]()
        wait_for(lambda: witness.raw_status(WRITE) == 200)


def test_killing_the_daemon_under_load_lets_nothing_through_unchecked(home, upstream):
    gate, done, seen = (
        Gate(home, upstream.url),
        threading.Event(),
        {"ada": set(), "bob": set(), "eve": set()},
    )

    def load(actor):
        for _ in range(20_000):
            if done.is_set():
                return
            seen[actor].add(gate.raw_status(head("POST /export", actor, body=b"{}")))

    with concurrent.futures.ThreadPoolExecutor() as pool:
        loads = [pool.submit(load, actor) for actor in [*seen] * 2]
        try:
            for restarts in (1, 2, 3):
                wait_for(lambda: gate.status("POST", "/export", "ada", json={}) == 200)
                home.kill()
                wait_for(lambda: len(gate.events("reconnected")) == restarts)  # noqa: B023
        finally:
            done.set()
    assert [future.result() for future in loads] == [None] * 6
    assert seen == {"ada": {200, 503}, "bob": {403, 503}, "eve": {401, 503}}
    assert {request.headers["x-omnigraph-actor"] for request in upstream.requests} == {"ada"}
    assert gate.status("POST", "/export", "ada", json={}) == 200


def test_a_daemon_that_hangs_means_503_until_it_is_back(home, upstream):
    gate, pid = Gate(home, upstream.url), home.pid
    os.kill(pid, signal.SIGSTOP)
    try:
        assert gate.status("GET", "/healthz") == gate.status("GET", "/schema", "ada") == 503
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_for(lambda: gate.status("GET", "/schema", "ada") == 200)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_running_requests_finish(home, upstream, held, number):
    gate = Gate(home, upstream.url)
    with gate.open(b"") as idle, hold(gate, upstream) as running:
        gate.process.send_signal(number)
        assert idle.recv(1) == b"" and gate.process.poll() is None
        held.set()
        assert b"affected_nodes" in running.makefile("rb").read()
    assert gate.process.wait() == 0


@pytest.mark.parametrize(
    ("sent", "pause", "seconds"),
    [
        pytest.param([], 0, IDLE_SECONDS, id="idle"),
        pytest.param([b"GET /", *[b"a"] * 8], 3, HEAD_SECONDS, id="a head that trickles"),
        pytest.param(
            [head("POST /", "a", "Content-Length: 99"), *[b"x"] * 9],
            7,
            STALL_SECONDS,
            id="a body that trickles",
        ),
        pytest.param([head("GET /", "a")], 0, STALL_SECONDS, id="never reading"),
    ],
)
async def test_slow_and_idle_callers_time_out(autojump_clock, nursery, sent, pause, seconds):
    caller, ours = trio.testing.lockstep_stream_pair()

    async def trickle():
        for piece in sent:
            await caller.send_all(piece)
            await trio.sleep(pause)

    async def handle(exchange):
        await exchange.reply(200, await exchange.body(99), "text/plain")

    nursery.start_soon(trickle)
    silent, _ = os.pipe()
    connection = CallerConnection(ours, SimpleNamespace(fileno=lambda: silent))
    nursery.start_soon(patrol, {connection})
    with connection.scope:
        await converse(connection, handle)
    assert trio.current_time() == pytest.approx(seconds, abs=1.5 * PATROL_SECONDS)


def test_a_stopping_gate_does_not_wait_for_a_caller_that_has_left(home, upstream, held):
    gate = Gate(home, upstream.url)
    with hold(gate, upstream):
        gate.process.terminate()
        wait_for(lambda: gate.events("stopping"))
    assert gate.process.wait(http_server.GRACE_SECONDS - 5) == 0 and gate.events("decision")


@pytest.mark.parametrize(("takes", "is_answered"), [(1.5, True), (2.5, False)])
async def test_a_caller_that_only_shuts_its_sending_side_gets_a_quick_answer(
    mock_clock, nursery, takes, is_answered
):
    """`takes` is in patrols. The clock moves only when nothing else can, so load does not matter."""
    mock_clock.autojump_threshold = 0.05
    caller, ours = map(trio.SocketStream, trio.socket.socketpair())

    async def handle(exchange):
        await trio.sleep(takes * PATROL_SECONDS)
        await exchange.reply(200, await exchange.body(99), "text/plain")

    await caller.send_all(WRITE)
    await caller.send_eof()
    connection = CallerConnection(ours, ours.socket)
    nursery.start_soon(patrol, {connection})
    async with ours:
        with connection.scope:
            await converse(connection, handle)
    async with caller:
        assert await caller.receive_some(12) == (b"HTTP/1.1 200" if is_answered else b"")


def test_a_restart_of_the_daemon_never_takes_a_graphs_policy_away(home, upstream):
    gate, project = Gate(home, f"{upstream.url}/graphs/kb"), home.cwd / "omnigraph.yaml"
    project.rename(home.root / "aside")
    home.kill()
    wait_for(lambda: "would lose its policy" in gate.text)
    assert gate.status("GET", "/schema", "ada") == 503
    (home.root / "aside").rename(project)
    wait_for(lambda: gate.status("GET", "/schema", "ada") == 200)
