"""Each relay has the same limits, and a caller who is at one holds up nobody else."""

import concurrent.futures
import contextlib
import json
import resource
import socket
import threading
import time
from urllib.parse import urlsplit

import pytest
import trio
import trio.testing

from omnigraph_cred._credential import NO_CREDENTIAL
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.limits import FREE_BODY, OwnTurns, Parsers
from omnigraph_cred.relay.pipeline import Pipeline
from omnigraph_credd.wire import frames
from tests.support.gate import Gate, serve_kb
from tests.support.home import wait_for
from tests.support.lease import REAL, Agent, from_agent
from tests.support.mcp import McpServer
from tests.support.routes import INSERT

LARGE = 2 << 20
# A request that ought to be waiting would have arrived by then.
A_WHILE = 0.5


class Caller:
    """It sends plain bytes to a relay of any kind."""

    def __init__(self, url, token):
        self._address = urlsplit(url).hostname, urlsplit(url).port
        self._token = token

    def open(self, request, *headers, body=b""):
        lines = [f"{request} HTTP/1.1", "Host: {}:{}".format(*self._address), "X-From: agent"]
        lines += [f"Authorization: Bearer {self._token}", *headers]
        connection = socket.create_connection(self._address, 60)
        connection.sendall("\r\n".join([*lines, "", ""]).encode() + body)
        return connection

    def post(self, path, body, *headers, is_chunked=False):
        framing = "Transfer-Encoding: chunked" if is_chunked else f"Content-Length: {len(body)}"
        if is_chunked:
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        with self.open(f"POST /graphs/kb{path}", framing, *headers, body=body) as connection:
            return status_on(connection)


def status_on(connection):
    return int(connection.recv(4096).split()[1])


@pytest.fixture
def start(home, upstream):
    home.login(token=REAL, url=upstream.url)

    def run(kind, *flags):
        if kind == "lease":
            agent = Agent(home, *flags)
            return Caller(agent.url, agent.token), agent.process
        if kind == "gate":
            serve_kb(home, ada="read change")
            gate = Gate(home, "prod", *flags)
            return Caller(gate.url, "token-of-ada"), gate.process
        proxy = home.spawn("omnigraph-cred", "proxy", "prod", "--json")
        told = json.loads(proxy.stdout.readline())
        return Caller(told["url"], told["token"]), proxy

    return run


def held_requests(upstream):
    return [seen for seen in upstream.requests if seen.headers["x-hold"]]


def check_takes_turns(upstream, held, send, turns, meanwhile):
    with concurrent.futures.ThreadPoolExecutor(turns + 2) as pool:
        try:
            sent = [pool.submit(send) for _ in range(turns + 2)]
            wait_for(lambda: len(held_requests(upstream)) >= turns)
            time.sleep(A_WHILE)
            assert len(held_requests(upstream)) == turns and meanwhile() == 200
        finally:
            held.set()
    assert [future.result() for future in sent] == [200] * (turns + 2)


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("kind", ["lease", "proxy"])
def test_four_loads_are_in_memory_and_the_rest_wait(upstream, held, start, kind, is_chunked):
    caller, _ = start(kind, "--write", "dev")
    load = json.dumps({"branch": "dev", "data": "x" * LARGE}).encode()
    check_takes_turns(
        upstream,
        held,
        lambda: caller.post("/load", load, "X-Hold: 1", is_chunked=is_chunked),
        turns=4,
        meanwhile=lambda: caller.post("/query", b"{}", is_chunked=True),
    )


@pytest.mark.parametrize("kind", [("lease",), ("proxy",), ("gate",), ("gate", "--workers", "2")])
def test_so_are_32_long_queries(upstream, held, start, kind):
    caller, _ = start(*kind)
    query = json.dumps({"params": {"text": "x" * FREE_BODY}}).encode()
    check_takes_turns(
        upstream,
        held,
        lambda: caller.post("/query", query, "X-Hold: 1"),
        turns=32,
        meanwhile=lambda: caller.post("/query", b"{}"),
    )


def test_mcp_reads_no_further_call_while_one_waits_for_its_turn(home, upstream):
    home.login(token=REAL, url=upstream.url)
    release, sent = threading.Event(), []
    upstream.script = lambda seen: release.wait(60) and None if "/load" in seen.path else None
    tools = McpServer(home, "--write", "dev")

    def send_loads():
        for _ in range(12):
            sent.append(tools.begin("load", rows=[{"text": "x" * LARGE}]))

    with concurrent.futures.ThreadPoolExecutor() as pool:
        try:
            sending = pool.submit(send_loads)
            wait_for(lambda: sum("/load" in seen.path for seen in upstream.requests) == 4)
            concurrent.futures.wait([sending], 4 * A_WHILE)
            assert len(sent) <= 7
        finally:
            release.set()
    answers = [tools.read() for _ in sent]
    assert len(answers) == 12 and not any(answer["result"]["isError"] for answer in answers)


def test_mcp_still_hears_small_messages_meanwhile(home, upstream):
    home.login(token=REAL, url=upstream.url)
    release = threading.Event()
    upstream.script = lambda seen: release.wait(120) and None if "/load" in seen.path else None
    tools = McpServer(home, "--write", "dev")
    try:
        for _ in range(5):
            tools.begin("load", rows=[{"text": "x" * LARGE}])
        wait_for(lambda: sum("/load" in seen.path for seen in upstream.requests) == 4)
        assert tools.ok("people")["rows"]
    finally:
        release.set()


def test_a_write_whose_caller_left_during_the_wait_is_not_sent(upstream, held, lend):
    agent = lend("--write", "dev")
    caller = Caller(agent.url, agent.token)
    load = json.dumps({"branch": "dev", "data": "x" * (1 << 20)}).encode()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        try:
            sent = [pool.submit(caller.post, "/load", load, "X-Hold: 1") for _ in range(4)]
            wait_for(lambda: len(held_requests(upstream)) == 4)
            with caller.open("POST /graphs/kb/load", f"Content-Length: {len(load)}") as leaving:
                leaving.sendall(load)  # It fits the buffers of a connection on loopback.
            time.sleep(4 * A_WHILE)
        finally:
            held.set()
    assert [future.result() for future in sent] == [200] * 4
    time.sleep(A_WHILE)
    assert len(from_agent(upstream)) == 4


@pytest.mark.parametrize(
    ("flags", "path", "size", "reason"),
    [
        ((), "/load", LARGE, "changing the graph"),
        ((), "/mutate", 2 * FREE_BODY, "changing the graph"),
        (("--write", "dev"), "/load/ndjson?branch=main", LARGE, "changing branch 'main'"),
        (("--write", "dev"), "/schema/apply", 2 * FREE_BODY, "schema"),
        (("--write", "dev", "--stored-only"), "/load", LARGE, "the route POST /load"),
        (("--query", "people"), "/query", 2 * FREE_BODY, "inline GQ"),
        (("--query", "people"), "/queries/other", 2 * FREE_BODY, "the stored query 'other'"),
    ],
)
def test_a_lease_refuses_what_the_route_rules_out_before_it_takes_the_body(
    upstream, lend, flags, path, size, reason
):
    agent = lend(*flags)
    caller, request = Caller(agent.url, agent.token), f"POST /graphs/kb{path}"
    with caller.open(request, f"Content-Length: {size}", "Expect: 100-continue") as waiting:
        assert status_on(waiting) == 403
    # One who sends it all unasked gets the same answer, although that is no JSON.
    assert reason in agent.refusal(f"POST {path}", content=bytes(size))
    assert [reason in record["reason"] for record in agent.log()] == [True, True]
    assert from_agent(upstream) == []


def test_a_refused_body_is_waited_for_however_slowly_it_comes(lend):
    agent = lend()
    caller = Caller(agent.url, agent.token)
    with caller.open("POST /graphs/kb/load", f"Content-Length: {2 * LARGE}") as slow:
        slow.sendall(bytes(LARGE))
        time.sleep(2.5)  # That is longer than a connection lingers after an answer.
        slow.sendall(bytes(LARGE))
        assert status_on(slow) == 403


def test_what_the_route_leaves_open_is_judged_by_its_body(lend):
    agent = lend("--write", "dev", "--branch", "dev")
    padding = {"text": "x" * FREE_BODY}
    for line, body in (
        ("POST /query", {"params": padding}),
        ("POST /mutate", {"query": INSERT, "params": padding}),
        ("POST /queries/add_person", {"params": padding}),
        ("POST /load", {"data": "x" * LARGE}),
    ):
        assert agent.status(line, body) == 200, line
        assert "branch 'main'" in agent.refusal(line, body | {"branch": "main"})
    assert agent.status("POST /load/ndjson", content=b"\n" * LARGE) == 200


def slow_requests(caller, count, stack):
    request = "GET /graphs/kb/schema"
    headers = "X-Hold: 1", "Connection: close"
    return [stack.enter_context(caller.open(request, *headers)) for _ in range(count)]


@pytest.mark.parametrize("kind", ["lease", "proxy", "gate"])
def test_the_limit_on_open_files_is_raised_when_there_is_a_need(upstream, held, start, kind):
    caller, process = start(kind)
    _, hard = resource.prlimit(process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (128, hard))
    with contextlib.ExitStack() as stack:
        waiting = slow_requests(caller, 150, stack)
        wait_for(lambda: len(held_requests(upstream)) == 150)
        held.set()
        assert list(map(status_on, waiting)) == [200] * 150


def test_the_agents_command_keeps_the_limit_that_it_would_have_had(home, lend):
    agent = lend(under=("prlimit", "--nofile=1000:"))
    assert agent.status("GET /schema") == 200 and agent.run("ulimit -n") == (0, "1000")


def test_under_a_low_hard_limit_callers_wait_to_be_accepted(upstream, held, lend):
    agent = lend(under=("prlimit", "--nofile=200:200"))
    with contextlib.ExitStack() as stack:
        waiting = slow_requests(Caller(agent.url, agent.token), 150, stack)
        wait_for(lambda: len(held_requests(upstream)) == (200 - 64) // 2)
        held.set()
        assert list(map(status_on, waiting)) == [200] * 150


def test_a_relay_that_is_out_of_files_does_not_blame_the_server(upstream, lend):
    upstream.headers = {"connection": "close"}
    agent = lend()
    assert agent.status("GET /schema") == 200
    _, hard = resource.prlimit(agent.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(agent.process.pid, resource.RLIMIT_NOFILE, (3, hard))
    assert "too many files are open" in agent.refusal("GET /schema", status=503)


async def test_an_actor_waits_for_nobody_elses_turn_and_a_lease_for_as_long_as_it_takes(
    nursery, autojump_clock
):
    of_lease, of_gate = OwnTurns(), OwnTurns(seconds_for_large=10)
    ends = [await turns.take("eve", "large") for turns in (of_lease, of_gate) for _ in range(4)]
    await of_gate.take("bob", "large")
    await of_gate.take("eve", "medium")
    with pytest.raises(Refusal, match="already sending several loads"):
        await of_gate.take("eve", "large")

    async def end_one_later():
        await trio.sleep(3600)
        ends[0]()

    nursery.start_soon(end_one_later)
    await of_lease.take("eve", "large")
    assert trio.current_time() == 3610


async def test_a_noisy_actors_bodies_are_parsed_one_at_a_time_beside_a_quiet_ones(nursery):
    parsers, release, begun = Parsers(), threading.Event(), []

    def slow():
        begun.append("eve")
        release.wait(30)

    for _ in range(32):
        nursery.start_soon(parsers.run, "eve", 1 << 20, slow)
    await trio.testing.wait_all_tasks_blocked(0.05)
    try:
        with trio.fail_after(20):
            assert await parsers.run("bob", 20_000, lambda: len(begun)) <= 1
    finally:
        release.set()


async def test_all_who_wait_for_the_credential_go_on_with_one_answer(monkeypatch):
    run_sync, hops = trio.to_thread.run_sync, []

    async def counted(*arguments, **options):
        hops.append(arguments)
        return await run_sync(*arguments, **options)

    monkeypatch.setattr(trio.to_thread, "run_sync", counted)
    cache = CredentialCache(lambda *_: NO_CREDENTIAL, print, timeout=30, keep=60)
    async with trio.open_nursery() as nursery:
        for _ in range(500):
            nursery.start_soon(cache.get, "http://a.test")
    assert len(hops) == 1


async def test_a_daemon_is_away_only_once_it_has_stopped_answering(nursery, mock_clock):
    ours, daemons = socket.socketpair()

    class Connection:
        def open(self):
            return ours

    pipeline, replies = Pipeline(Connection()), {}
    nursery.start_soon(pipeline.run)

    async def ask(number):
        replies[number] = await pipeline.ask_unless_silent({}, 5)

    async def after(seconds):
        await trio.testing.wait_all_tasks_blocked(0.02)
        mock_clock.jump(seconds)
        await trio.testing.wait_all_tasks_blocked(0.02)

    with daemons:
        for number in range(4):
            nursery.start_soon(ask, number)
            await after(0)
        for number in range(3):
            await after(4)
            daemons.sendall(frames.encode_reply({"id": number, "ok": True}))
        await after(4)
        assert replies == {number: {"id": number, "ok": True} for number in range(3)}
        await after(1.1)
        assert replies[3] is None
