"""While the upstream is slow to answer a look-up, the bodies that wait for it are counted."""

import concurrent.futures
import contextlib
import json
import threading

import pytest

from tests.support.gate import Gate, head, serve_kb
from tests.support.home import wait_for

LARGE = 2 << 20


@pytest.fixture
def slow_lists(home, upstream):
    """Until it is set, the upstream holds each look-up."""
    serve_kb(home, ada="read change invoke_query branch_create", bob="change branch_create")
    release = threading.Event()
    upstream.script = lambda seen: release.wait(60) and None if seen.method == "GET" else None
    yield release
    release.set()


def load(size):
    return json.dumps({"data": "x" * size}).encode()


@pytest.mark.parametrize("size", [10, 100_000, LARGE])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_loads_past_the_actors_limit_get_429_at_once(home, upstream, slow_lists, size, is_chunked):
    gate = Gate(home, upstream.url, env={"OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX": "2"})

    def send(actor):
        body = iter([load(size)]) if is_chunked else load(size)
        return gate.status("POST", "/load", actor, content=body)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        held = [pool.submit(send, actor) for actor in ("ada", "ada", "bob")]
        wait_for(lambda: len(upstream.requests) == 3)
        refused = pool.submit(send, "ada")
        concurrent.futures.wait([refused], 20)
        looked_up = len(upstream.requests)
        slow_lists.set()
    assert (refused.result(), looked_up) == (429, 3)
    assert [future.result() for future in held] == [200] * 3
    assert [e["actor"] for e in gate.events("decision") if e["outcome"] == "throttled"] == ["ada"]


def test_a_load_too_large_for_the_actors_bytes_is_refused_unread(home, upstream, slow_lists):
    gate = Gate(home, upstream.url, env={"OMNIGRAPH_PER_ACTOR_BYTES_MAX": str(3 << 20)})
    with gate.open(head("POST /load", "ada", body=load(LARGE))) as first:
        wait_for(lambda: upstream.requests)
        assert gate.raw_status(head("POST /load", "ada", f"Content-Length: {LARGE}")) == 429
        slow_lists.set()
        assert first.recv(12) == b"HTTP/1.1 200"


def test_only_a_few_stored_queries_of_one_actor_wait_with_their_bodies(home, upstream, slow_lists):
    gate = Gate(home, upstream.url)
    body = json.dumps({"params": {"text": "x" * 100_000}}).encode()
    announced = head(
        "POST /queries/add_person", "ada", f"Content-Length: {len(body)}", "Expect: 100-continue"
    )
    with contextlib.ExitStack() as stack:
        callers = []
        for _ in range(4):
            callers.append(stack.enter_context(gate.open(announced)))
            assert callers[-1].recv(99).startswith(b"HTTP/1.1 100")
            callers[-1].sendall(body)
        wait_for(lambda: len(upstream.requests) == 4)
        assert gate.raw_status(announced) == 429  # It was never asked for its body.
        slow_lists.set()
        assert [caller.recv(12) for caller in callers] == [b"HTTP/1.1 200"] * 4
