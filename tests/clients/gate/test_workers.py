"""A gate of several processes is one gate, and neither a stop nor a reload drops a request."""

import concurrent.futures
import contextlib
import http.client
import json
import os
import re
import signal
import socket
import ssl
import threading
import time
from pathlib import Path

import pytest
import trustme

from tests.support.gate import Gate, head, policy, serve_kb, tokens_for
from tests.support.home import end, is_alive, wait_for, write

TWO = ("--workers", "2")
METRICS = ("--metrics-bind", "127.0.0.1:0")
READ = head("GET /snapshot", "ada")


@pytest.fixture(autouse=True)
def served(home):
    serve_kb(home, ada="read change invoke_query", bob="read")
    home.env["OMNIGRAPH_BEARER_TOKEN"] = "the-gates-own"


def answer_on(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    response.read()
    return response.status


def ask_on(connection, request):
    connection.sendall(request)
    return answer_on(connection)


@contextlib.contextmanager
def only(pid, among):
    """The other processes are paused, so `pid` accepts each new connection."""
    others = [other for other in among if other != pid]
    for other in others:
        os.kill(other, signal.SIGSTOP)
    try:
        yield
    finally:
        for other in others:
            os.kill(other, signal.SIGCONT)


@contextlib.contextmanager
def one_connection_each(gate, pids=None):
    """The first leads to the leader."""
    pids = pids or gate.listening["pids"]
    with contextlib.ExitStack() as stack:
        connections = []
        for pid in pids:
            with only(pid, pids):
                connections.append(stack.enter_context(gate.open(head("OPTIONS *", "ada"))))
                assert answer_on(connections[-1]) == 200
        yield connections


@contextlib.contextmanager
def under_load(gate, until_refused=False):
    """Callers that keep their connections. Yields the status or failure of each request."""
    results, done = [], threading.Event()

    def call():
        connection = http.client.HTTPConnection("127.0.0.1", gate.port, timeout=60)
        with contextlib.closing(connection):
            while not done.is_set():
                try:
                    connection.request(
                        "POST", "/mutate", "{}", {"authorization": "Bearer token-of-ada"}
                    )
                    response = connection.getresponse()
                    response.read()
                    results.append(response.status)
                except OSError as error:
                    if not (until_refused and isinstance(error, ConnectionRefusedError)):
                        results.append(repr(error))
                    return

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(call) for _ in range(4)]
        try:
            wait_for(lambda: len(results) > 40)
            yield results
        finally:
            done.set()
    assert [caller.result() for caller in callers] == [None] * 4


def children_of(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


def is_serving(worker):
    """A worker begins to catch SIGHUP once it has all that it needs from the leader."""
    if b"gate.worker" not in Path(f"/proc/{worker}/cmdline").read_bytes():
        return False  # It is still a copy of the leader.
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{worker}/status").read_text())[1]
    return bool(int(caught, 16) & 1 << (signal.SIGHUP - 1))


def reload(gate):
    before = len(gate.events("reloaded"))
    gate.process.send_signal(signal.SIGHUP)
    return wait_for(lambda: gate.events("reloaded")[before:])[0]


def test_each_process_serves_and_all_are_counted_in_one_log_and_one_set_of_metrics(home, upstream):
    gate = Gate(home, upstream.url, "--workers", "3", *METRICS)
    assert len(set(gate.listening["pids"])) == 3
    with one_connection_each(gate) as connections:
        assert [ask_on(each, READ) for each in connections] == [200] * 3
        assert [ask_on(each, head("GET /snapshot", "eve")) for each in connections] == [401] * 3
    assert [event["outcome"] for event in gate.events("decision")] == ["allow"] * 3 + [
        "unauthenticated"
    ] * 3
    wait_for(lambda: 'requests_total{status="401"} 3.0' in gate.metrics())
    assert 'decisions_total{action="read",outcome="allow"} 3.0' in gate.metrics()
    assert "request_seconds_count 9.0" in gate.metrics()


def test_an_actors_limit_counts_across_the_processes(home, upstream, held):
    gate = Gate(home, upstream.url, *TWO, env={"OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX": "1"})
    with one_connection_each(gate) as (leader, worker):
        worker.sendall(head("POST /mutate", "ada", "X-Hold: 1", body=b"{}"))
        wait_for(lambda: upstream.requests)
        assert ask_on(leader, head("POST /mutate", "ada", body=b"{}")) == 429
        held.set()
        assert answer_on(worker) == 200


def test_an_actors_turns_count_across_the_processes_and_a_dead_workers_come_back(home, upstream):
    gate = Gate(home, upstream.url, *TWO)
    leader, worker = pids = gate.listening["pids"]
    announced = head(
        "POST /queries/add_person", "ada", "Content-Length: 9999", "Expect: 100-continue"
    )
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(one_connection_each(gate, pids)) for _ in range(4)]
        for _, to_worker in callers:
            to_worker.sendall(announced)
            assert to_worker.recv(99).startswith(b"HTTP/1.1 100")
        fifth = callers[0][0]
        fifth.sendall(announced)
        fifth.settimeout(0.5)
        with pytest.raises(TimeoutError):
            fifth.recv(99)
        end(worker)
        fifth.settimeout(30)
        assert fifth.recv(99).startswith(b"HTTP/1.1 100")
    assert is_alive(leader)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_stop_under_load_drops_no_request_and_leaves_no_process(home, upstream, workers):
    gate = Gate(home, upstream.url, "--workers", workers)
    with under_load(gate, until_refused=True) as results:
        gate.process.terminate()
        assert gate.process.wait(40) == 0
    assert set(results) == {200}
    assert len(results) == len(upstream.requests) == len(gate.events("decision"))
    assert not any(map(is_alive, gate.listening["pids"]))


def test_no_process_listens_once_a_caller_has_been_told_to_leave(home, upstream):
    """That caller connects again at once, and would be reset by a worker that is just closing."""
    gate = Gate(home, upstream.url, *TWO)
    pids = gate.listening["pids"]
    with one_connection_each(gate) as (to_leader, to_worker):
        with only(pids[0], pids):
            gate.process.terminate()
            assert to_leader.recv(1) == b""
            with pytest.raises(ConnectionRefusedError):
                gate.open(READ)
            to_worker.sendall(READ)
        assert answer_on(to_worker) == 200
    assert gate.process.wait(40) == 0 and gate.events("warning") == []


def test_a_worker_that_stops_alone_leaves_the_port_open(home, upstream):
    gate = Gate(home, upstream.url, *TWO)
    end(gate.listening["pids"][1], signal.SIGTERM)
    assert gate.raw_status(READ) == 200


def test_a_stop_waits_for_a_workers_request_and_a_second_signal_does_not(home, upstream, held):
    gate = Gate(home, upstream.url, *TWO)
    with one_connection_each(gate) as (_, worker):
        worker.sendall(head("GET /snapshot", "ada", "X-Hold: 1"))
        wait_for(lambda: upstream.requests)
        gate.process.terminate()
        wait_for(lambda: gate.events("stopping"))
        worker.settimeout(1)
        with pytest.raises(TimeoutError):
            worker.recv(1)
        assert gate.process.poll() is None
        gate.process.terminate()
        assert gate.process.wait(10) == 0
    wait_for(lambda: not any(map(is_alive, gate.listening["pids"])))


@pytest.mark.parametrize("workers", ["1", "2"])
def test_reloads_under_load_drop_no_request(home, upstream, workers):
    gate = Gate(home, upstream.url, "--workers", workers)
    with under_load(gate) as results:
        for _ in range(3):
            assert reload(gate)["pids"] == gate.listening["pids"]
            before = len(results)
            wait_for(lambda before=before: len(results) > before + 20)
    assert set(results) == {200}
    assert len(results) == len(upstream.requests) == len(gate.events("decision"))
    assert gate.events("warning") == []


def test_a_reload_moves_new_requests_to_the_new_upstream_and_lets_the_old_finish(
    home, upstream, other, held
):
    home.config(f"servers: {{backend: {{url: '{upstream.url}'}}}}")
    gate = Gate(home, "backend", *TWO)
    with one_connection_each(gate) as running, one_connection_each(gate) as later:
        for connection in running:
            connection.sendall(head("GET /snapshot", "ada", "X-Hold: 1"))
        wait_for(lambda: len(upstream.requests) == 2)
        home.config(f"servers: {{backend: {{url: '{other.url}'}}}}")
        assert reload(gate)["upstream"] == other.url
        assert [ask_on(connection, READ) for connection in later] == [200, 200]
        held.set()
        assert [answer_on(connection) for connection in running] == [200, 200]
    assert (len(upstream.requests), len(other.requests)) == (2, 2)


@pytest.mark.parametrize(
    ("project", "why"),
    [("graphs: [", "omnigraph.yaml"), ("version: 1\ngraphs: {kb: {storage: kb.omni}}", "policy")],
)
def test_a_reload_of_a_broken_or_looser_config_changes_nothing(home, upstream, project, why):
    gate = Gate(home, upstream.url, *TWO)
    home.project(project)
    gate.process.send_signal(signal.SIGHUP)
    failed = wait_for(lambda: re.search("the reload failed, so nothing has changed: .*", gate.text))
    assert why in failed[0]
    with one_connection_each(gate) as connections:
        for connection in connections:
            assert ask_on(connection, head("POST /mutate", "ada", body=b"{}")) == 200
            assert ask_on(connection, head("POST /mutate", "bob", body=b"{}")) == 403
    assert gate.events("reloaded") == []


def test_a_reload_gives_every_process_the_renewed_certificate(home, upstream):
    def issue():
        authority, trusting = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(trusting)
        pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        return write(home.root / "gate.pem", pem.bytes()), trusting

    def check_each(trusting):
        for pid in gate.listening["pids"]:
            with (
                only(pid, gate.listening["pids"]),
                socket.create_connection(("127.0.0.1", gate.port), 30) as plain,
                trusting.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
            ):
                assert ask_on(secure, head("OPTIONS *", "ada")) == 200

    pem, first = issue()
    gate = Gate(home, upstream.url, *TWO, "--tls-cert", pem, "--tls-key", pem)
    pem.write_text("half written")
    gate.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "the reload failed, so nothing has changed: cannot load" in gate.text)
    check_each(first)
    end(gate.listening["pids"][1])
    wait_for(lambda: "a worker ended" in gate.text)
    (worker,) = wait_for(lambda: children_of(gate.process.pid))
    wait_for(lambda: is_serving(worker))
    gate.listening["pids"][1] = worker
    check_each(first)  # The new worker has what the leader has, and not what is in the file.
    _, renewed = issue()
    reload(gate)
    check_each(renewed)


def test_a_write_that_is_still_arriving_keeps_the_old_upstream_and_its_token(home, upstream, other):
    del home.env["OMNIGRAPH_BEARER_TOKEN"]
    home.login("backend", "OLD", upstream.url)
    gate = Gate(home, "backend")
    assert gate.status("GET", "/snapshot", "ada") == 200
    with gate.open(
        head("POST /mutate", "ada", "Expect: 100-continue", "Content-Length: 2")
    ) as late:
        assert late.recv(99).startswith(b"HTTP/1.1 100")
        home.login("backend", "NEW", other.url)
        reload(gate)
        time.sleep(1.1)  # Longer than a gate otherwise keeps its own token.
        assert ask_on(late, b"{}") == 200
    assert gate.status("GET", "/snapshot", "ada") == 200
    assert [{seen.token for seen in server.requests} for server in (upstream, other)] == [
        {"OLD"},
        {"NEW"},
    ]


def test_a_reload_makes_the_checks_of_a_start(home, upstream):
    home.config(f"servers: {{backend: {{url: '{upstream.url}'}}}}")
    gate = Gate(home, "backend")
    for server, why in (
        (f"url: '{gate.url}'", "is also the upstream's"),
        (f"url: '{upstream.url}', ca_file: missing.pem", "missing.pem"),
    ):
        home.config(f"servers: {{backend: {{{server}}}}}")
        gate.process.send_signal(signal.SIGHUP)
        wait_for(lambda why=why: re.search(f"the reload failed.*{why}", gate.text))
    assert gate.events("reloaded") == []


def test_reloads_leave_no_connection_behind(home, upstream):
    def descriptors_after_reloads(count):
        for _ in range(count):
            reload(gate)
            assert gate.status("GET", "/snapshot", "ada") == 200
        time.sleep(0.3)
        return len(os.listdir(f"/proc/{gate.process.pid}/fd"))

    gate = Gate(home, upstream.url)
    before = descriptors_after_reloads(1)
    assert descriptors_after_reloads(10) < before + 5


def test_a_gate_stops_with_its_terminal_although_its_log_goes_elsewhere(home, upstream):
    ours, theirs = os.openpty()
    serve = ("omnigraph-gate", "serve", "--upstream", upstream.url, "--bind", "127.0.0.1:0")
    gate = home.spawn(*serve, stdin=theirs)
    os.close(theirs)
    assert '"listening"' in gate.stderr.readline()
    os.close(ours)
    gate.send_signal(signal.SIGHUP)
    assert gate.wait(30) == 0


def test_a_revoked_token_and_a_changed_policy_reach_every_process(home, upstream):
    gate = Gate(home, upstream.url, *TWO)
    with one_connection_each(gate) as (leader, worker):
        tokens_for(home, "ada")
        wait_for(lambda: ask_on(leader, head("GET /snapshot", "bob")) == 401)
        assert ask_on(worker, head("GET /snapshot", "bob")) == 401
        write(home.cwd / "policy.yaml", policy(ada="change"))
        wait_for(lambda: ask_on(worker, READ) == 403)
        assert ask_on(leader, READ) == 403


def test_a_worker_that_dies_is_replaced(home, upstream):
    gate = Gate(home, upstream.url, *TWO)
    leader, worker = gate.listening["pids"]
    end(worker)
    assert gate.status("GET", "/snapshot", "ada") == 200
    pids = reload(gate)["pids"]
    assert pids[0] == leader and pids[1] != worker
    with one_connection_each(gate, pids) as connections:
        assert [ask_on(connection, READ) for connection in connections] == [200, 200]
    assert [event["message"] for event in gate.events("warning")] == [
        "a worker ended with status -9; another takes its place"
    ]


def test_the_workers_of_a_killed_leader_finish_their_requests_and_exit(home, upstream, held):
    gate = Gate(home, upstream.url, *TWO)
    leader, worker = gate.listening["pids"]
    with one_connection_each(gate) as (_, connection):
        connection.sendall(head("GET /snapshot", "ada", "X-Hold: 1"))
        wait_for(lambda: upstream.requests)
        end(leader)
        held.set()
        assert answer_on(connection) == 200
    wait_for(lambda: not is_alive(worker))


def test_every_process_comes_back_after_the_daemon_is_killed(home, upstream):
    gate = Gate(home, upstream.url, *TWO)
    with one_connection_each(gate) as connections:
        home.kill()
        for connection in connections:
            wait_for(lambda connection=connection: ask_on(connection, READ) == 200)
    assert len(gate.events("reconnected")) == 1


def test_a_gate_is_joined_only_by_its_id_and_only_while_it_is_open(home):
    with home.raw() as second:
        with home.raw() as first:
            gate = first.call("gate_open", cwd=str(home.cwd), env=home.environment())["gate"]
            assert (
                second.call("gate_join", gate="0" * 32)["error"]["message"]
                == "that gate is not open"
            )
            assert second.call("gate_join", gate=gate)["gate"] == gate
            assert (
                second.call("gate_join", gate=gate)["error"]["message"]
                == "this connection already has a gate"
            )
        assert second.call("verify", token="token-of-ada")["actor"] == "ada"
    wait_for(lambda: not home.call("gate_join", gate=gate)["ok"])


def test_check_takes_the_flag_and_shows_no_id_of_a_gate(home, upstream):
    check = ("check", "--upstream", upstream.url)
    assert "gate" not in json.loads(home.ok(*check, *TWO, "--json", program="omnigraph-gate"))
    error = home.error(*check, "--workers", "0", program="omnigraph-gate")
    assert error["code"] == "usage" and "--workers" in error["message"]
