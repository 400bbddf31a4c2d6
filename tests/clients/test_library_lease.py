"""`Client.lease`, and `AsyncClient` under both event loops."""

import asyncio
import contextlib
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import httpx
import pytest

from omnigraph_cred import AsyncClient, Client, CredError, UsageError, _lease
from tests.support.graph_servers import GraphServer
from tests.support.home import end, wait_for, write
from tests.support.lease import REAL
from tests.support.review import before_each, heads, people_on

BACKENDS = pytest.mark.parametrize("backend", ["asyncio", "trio"])


@pytest.fixture
def server(home):
    with GraphServer(token=REAL) as stand_in:
        home.login(token=REAL, url=stand_in.url)
        yield stand_in


def running(home):
    return home.call("leases")["leases"]


def add(lease, name, http=httpx):
    headers = {"authorization": f"Bearer {lease.token}"}
    body = {"params": {"name": name}}
    return http.post(f"{lease.url}/queries/add_person", json=body, headers=headers)


def test_a_child_works_with_the_leases_variables_and_has_no_real_token(home, server, monkeypatch):
    monkeypatch.setenv("A_COPY", REAL)
    monkeypatch.setenv("OMNIGRAPH_TOKEN_OTHER", "another-servers-token")
    monkeypatch.setenv("PATH", home.env["PATH"])
    with Client() as client, client.lease("prod/kb", write="triage", seconds=600) as lease:
        script = "omnigraph-cred mutate add_person; env; ls $OMNIGRAPH_HOME"
        env = {**os.environ, **lease.env}
        shown = subprocess.run(
            ["sh", "-ec", script], env=env, capture_output=True, text=True
        ).stdout
        assert "config.yaml" in shown and REAL not in shown and "another-servers" not in shown
        assert lease.token not in repr(lease) and "PATH" not in lease.env
        assert 590 < running(home)[0]["seconds_left"] <= 600
        with pytest.raises(UsageError, match="still open"):
            lease.summary  # noqa: B018
    assert "Grace" in people_on(server, "triage") and lease.summary.writes == 1
    assert not os.path.exists(lease.env["OMNIGRAPH_HOME"])


def test_a_warning_is_logged_once_while_the_lease_runs(home, server, caplog):
    with Client() as client, client.lease("prod/kb", write="triage") as lease:
        write(home.credentials, "[prod\n")
        wait_for(lambda: add(lease, "Grace").is_success and "credentials:1" in caplog.text)
    assert caplog.text.count("credentials:1") == 1


def test_a_hundred_are_open_at_once_and_each_writes_its_own_branch(home, server):
    with Client() as client, client.lease("prod/kb"):
        pass
    descriptors = len(os.listdir("/proc/self/fd"))
    with Client() as client, httpx.Client() as http, contextlib.ExitStack() as stack:
        leases = [stack.enter_context(client.lease("prod/kb", write=f"t{n}")) for n in range(100)]
        assert len(running(home)) == 100
        assert all(add(lease, f"p{n}", http).is_success for n, lease in enumerate(leases))
        assert [each.name for each in threading.enumerate()].count("omnigraph-leases") == 1
    assert all(set(people_on(server, f"t{n}")) == {"Ada", "Alan", f"p{n}"} for n in range(100))
    assert running(home) == [] and {lease.summary.writes for lease in leases} == {1}
    wait_for(lambda: len(os.listdir("/proc/self/fd")) <= descriptors)


def test_an_error_in_the_block_ends_the_lease_and_is_not_wrapped(home, server):
    with pytest.raises(KeyError), Client().lease("prod/kb") as lease:
        raise KeyError
    assert running(home) == [] and lease.summary.allowed == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"graph": "nowhere/kb"}, "nowhere"),
        ({"write": "denied"}, "cannot make the branch 'denied'"),
        ({"write": ""}, "is empty"),
        ({"queries": []}, "`queries` is empty"),
        *(({"seconds": wrong}, "`seconds` must be") for wrong in (0, -1, "1h", float("nan"), 1e9)),
    ],
)
def test_what_cannot_be_lent_raises_and_leaves_nothing(home, server, arguments, words):
    before_each(server, "POST /branches", lambda _: (403, {"error": "no"}))
    with pytest.raises(CredError, match=words), Client().lease(**{"graph": "prod/kb"} | arguments):
        pytest.fail("it was opened")
    assert running(home) == [] and list(heads(server)) == ["main"]


def test_one_name_is_one_query_and_a_lease_opens_once(home, server):
    block = Client().lease("prod/kb", queries="people")
    with block:
        assert running(home)[0]["scope"]["queries"] == ["people"]
    with pytest.raises(UsageError, match="opened twice"), block:
        pass


def test_a_block_that_is_left_while_it_opens_says_so_and_can_be_left_again(home, server):
    reached, release = threading.Event(), threading.Event()

    def hold_back(_):
        reached.set()
        release.wait(30)

    before_each(server, "POST /branches", hold_back)
    block = Client().lease("prod/kb", write="triage")
    with ThreadPoolExecutor() as threads:
        entering = threads.submit(block.__enter__)
        wait_for(reached.is_set)
        block.__exit__()
        wait_for(entering.done)
    release.set()
    # A cancelled task of `AsyncClient` leaves twice too, and the lease may end in between.
    block.__exit__()
    with pytest.raises(UsageError, match="left before it had opened"):
        entering.result()
    assert running(home) == []


def test_ctrl_c_as_the_background_thread_takes_over_leaves_no_lease(home, server, monkeypatch):
    def interrupted(*call):
        monkeypatch.setattr(_lease._background, "call_soon", call_soon)
        call_soon(*call)
        raise KeyboardInterrupt

    call_soon = _lease._background.call_soon
    monkeypatch.setattr(_lease._background, "call_soon", interrupted)
    with pytest.raises(KeyboardInterrupt), Client().lease("prod/kb"):
        pytest.fail("it was opened")
    wait_for(lambda: "lease_end" in home.ok("audit"))
    assert running(home) == []


FORKING = """
import os, sys, time
from omnigraph_cred import Client
with Client().lease("prod/kb") as lease:
    if os.fork() == 0:
        sys.exit()  # This child leaves the block, which is not its own.
    os.wait()
    os.listdir(lease.env["OMNIGRAPH_HOME"])
    if os.fork() == 0:
        with Client().lease("prod/kb", queries=["people"]):
            print(os.getpid(), flush=True)
            time.sleep(100)
    time.sleep(100)
"""


def test_a_forked_child_neither_ends_its_parents_lease_nor_keeps_it_open(home, server):
    parent = home.spawn(sys.executable, "-c", FORKING, env={"TMPDIR": home.root})
    child = int(parent.stdout.readline())
    try:
        assert [lease["pid"] for lease in running(home)] == [parent.pid, child]
        parent.kill()
        wait_for(lambda: [lease["pid"] for lease in running(home)] == [child])
    finally:
        end(child)


@BACKENDS
def test_every_method_of_the_async_client_works(home, server, backend):
    write(home.cwd / "omnigraph.yaml", "version: 1\ngraphs: {kb: {storage: s}}")
    env = {**os.environ, "OMNIGRAPH_SERVER_BEARER_TOKENS_JSON": '{"ada": "token-of-ada"}'}

    async def main():
        async with AsyncClient(env=env) as client:
            await client.store("other", "T", url="https://other.test")
            assert await client.token("other") == (await client.get("other")).token == "T"
            assert await client.erase("other") and await client.verify("token-of-ada")
            async with (
                client.lease("prod/kb", write="triage") as lease,
                httpx.AsyncClient() as http,
            ):
                assert (await add(lease, "Grace", http)).is_success
        return lease

    assert anyio.run(main, backend=backend).summary.writes == 1 and running(home) == []


def test_asyncios_own_cancellation_at_the_end_of_the_block_leaves_no_lease(home, server):
    async def main():
        async with AsyncClient().lease("prod/kb"):
            asyncio.current_task().cancel()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())
    wait_for(lambda: running(home) == [])


@BACKENDS
@pytest.mark.parametrize("moment", ["asking the daemon", "making the branch", "in the block"])
def test_a_cancelled_task_leaves_no_lease(home, server, backend, moment):
    reached, release = home.root / "reached", home.root / "release"
    if moment == "asking the daemon":
        home.ok("logout", "prod")
        script = f"touch {reached}; until [ -e {release} ]; do sleep 0.05; done; echo {REAL}"
        auth = f"{{bearer: {{token: {{command: [sh, -c, '{script}']}}}}}}"
        home.config(f"servers: {{prod: {{url: '{server.url}', auth: {auth}}}}}")
    elif moment == "making the branch":
        before_each(server, "POST /branches", lambda _: reached.touch() or (wait_for(release.exists) and None))  # fmt: skip

    async def hold():
        async with AsyncClient().lease("prod/kb", write="triage"):
            reached.touch()
            await anyio.sleep_forever()

    async def main():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(hold)
            await anyio.to_thread.run_sync(wait_for, reached.exists)
            tasks.cancel_scope.cancel()

    anyio.run(main, backend=backend)
    release.touch()
    wait_for(lambda: "lease_end" in home.ok("audit"))
    assert running(home) == []
