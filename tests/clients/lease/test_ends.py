"""A lease ends at each of its ends, in mid-stream too, and never begins again."""

import json
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.support.home import URL, end, is_alive, wait_for
from tests.support.lease import Agent, from_agent, need_sandbox
from tests.support.routes import INSERT

ENDS = {
    "revoke": (lambda home, agent: home.ok("leases", "revoke", agent.id), 401, "it was revoked"),
    "lock": (lambda home, _: home.ok("lock"), 401, "were locked"),
    "logout": (lambda home, _: home.ok("logout", "prod"), 401, "logged out"),
    "expiry": (lambda *_: None, 401, "time ran out"),
    "stop": (lambda home, _: home.ok("daemon", "stop"), 503, "the daemon is away"),
    "crash": (lambda home, _: home.kill(), 503, "the daemon is away"),
}


@pytest.fixture
def held(upstream):
    """GET /blob sends a part of its answer, and POST /mutate none, until the test is over."""
    is_over = threading.Event()

    def stream(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5\r\nearly\r\n")
        is_over.wait(60)

    scripts = {"blob": stream, "mutate": lambda _: is_over.wait(60)}
    upstream.script = lambda seen: scripts.get(seen.path.partition("?")[0].rpartition("/")[2])
    yield
    is_over.set()


@pytest.mark.parametrize("cause", ENDS)
def test_each_end_cuts_what_is_under_way_and_refuses_what_follows(
    home, upstream, lend, held, cause
):
    bring_about, status, says = ENDS[cause]
    agent = lend("--write", "dev", "--for", "6s" if cause == "expiry" else "1h")
    with ThreadPoolExecutor() as pool, agent.http.stream("GET", "/graphs/kb/blob") as stream:
        chunks = stream.iter_bytes()
        assert next(chunks) == b"early"
        unanswered = pool.submit(agent.status, "POST /mutate", {"query": INSERT})
        wait_for(lambda: len(from_agent(upstream)) == 2)
        bring_about(home, agent)
        with pytest.raises(httpx.RemoteProtocolError, match="incomplete chunked read"):
            next(chunks)
        assert unanswered.result() == status
    seen = len(upstream.requests)
    assert says in agent.refusal("GET /schema", status=status)
    assert len(upstream.requests) == seen
    assert (home.pid is None) == (status == 503), "a lease starts no daemon"
    assert "ERROR" not in (home.path / "state" / "daemon.log").read_text()
    assert agent.run("echo still here") == (0, "still here")
    assert "3 requests: 2 allowed, 1 refused" in agent.finish() and agent.process.returncode == 0


def test_a_write_whose_body_is_still_arriving_at_the_end_is_not_forwarded(home, upstream, lend):
    agent = lend("--write", "dev")
    host = agent.url.removeprefix("http://")
    with socket.create_connection(("127.0.0.1", httpx.URL(agent.url).port), timeout=30) as caller:
        head = f"POST /graphs/kb/load/ndjson HTTP/1.1\r\nhost: {host}\r\nx-from: agent\r\n"
        head += f"authorization: Bearer {agent.token}\r\ncontent-length: 2\r\n"
        caller.sendall(f"{head}expect: 100-continue\r\n\r\n".encode())
        assert caller.recv(4096).startswith(b"HTTP/1.1 100")
        home.ok("leases", "revoke", agent.id)
        caller.sendall(b"{}")
        assert caller.recv(4096).startswith(b"HTTP/1.1 401")
    assert from_agent(upstream) == []


@pytest.mark.parametrize("cause", ["revoke", "exit"])
def test_a_slow_source_holds_up_no_question_and_no_end(home, upstream, cause):
    slow, asked = home.root / "slow", home.root / "asked"
    script = f"while [ -e {slow} ]; do touch {asked}; sleep 0.1; done; echo $MINTED"
    auth = {"bearer": {"token": {"command": ["sh", "-c", script]}}}
    home.config(json.dumps({"servers": {"prod": {"url": upstream.url, "auth": auth}}}))
    agent = Agent(home, env={"MINTED": "from-the-agents-variable"})
    time.sleep(1.1)  # The lease then asks for its credential again.
    assert agent.status("GET /schema") == 200
    assert upstream.requests[-1].token == "from-the-agents-variable"
    slow.touch()
    time.sleep(1.1)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(agent.status, "GET /schema")
        wait_for(asked.exists)
        began = time.monotonic()
        assert "exporting" in agent.refusal("POST /export", {})
        if cause == "revoke":
            home.ok("leases", "revoke", agent.id)
            assert waiting.result() == 401
        assert ("revoked" if cause == "revoke" else "its command ended") in agent.finish()
    assert time.monotonic() - began < 9
    slow.unlink()


COUNTING = """
import sys
from omnigraph_cred import _connection, _launch
usual = _connection.try_connect
def counted(path):
    print("connects", file=sys.stderr)
    return usual(path)
_connection.try_connect = counted
# After a second, the lease asks for its credential again.
sys.argv += ["agent", "--graph", "prod/kb", "--no-sandbox", "--", "sh", "-c", "sleep 1.1; omnigraph-cred api /schema"]
sys.exit(_launch.main())
"""


def test_questions_the_credential_and_the_end_share_one_connection(home, upstream):
    home.login(url=upstream.url)
    done = home.run("python", "-c", COUNTING)
    assert done.returncode == 0, done.stderr
    assert upstream.requests[-1].path == "/graphs/kb/schema"
    assert done.stderr.count("connects") == 1


def test_neither_an_unlock_a_new_login_nor_a_new_daemon_brings_it_back(home, upstream, lend):
    locked = lend()
    home.ok("lock")
    logged_out = lend()
    home.ok("logout", "prod")
    home.login(token="again", url=None)
    crashed = lend()
    home.kill()
    home.start()
    assert "were locked" in locked.refusal("GET /schema", status=401)
    assert "logged out" in logged_out.refusal("GET /schema", status=401)
    assert "daemon that held it is gone" in crashed.refusal("GET /schema", status=401)
    assert upstream.requests == [] and home.json("leases") == {"leases": []}


def test_a_logout_or_a_revoke_ends_no_other_lease(home, lend):
    home.login("other", "theirs", URL)
    kept, revoked = lend(), lend()
    home.ok("logout", "other")
    home.ok("leases", "revoke", revoked.id)
    assert (kept.status("GET /schema"), revoked.status("GET /schema")) == (200, 401)


def test_it_ends_with_its_command(home, lend):
    agent = lend()
    agent.finish()
    assert home.json("leases") == {"leases": []}
    with pytest.raises(httpx.ConnectError):
        httpx.get(agent.url)


def descendants(pid):
    found = []
    for task in Path(f"/proc/{pid}/task").iterdir():
        for child in map(int, (task / "children").read_text().split()):
            found += [child, *descendants(child)]
    return found


@pytest.mark.parametrize("sandbox", [True, False])
def test_a_killed_agent_leaves_no_process_and_no_lease(home, lend, sandbox):
    if sandbox:
        need_sandbox()
    (home.root / "tmp").mkdir()
    agent = lend(sandbox=sandbox, env={"TMPDIR": home.root / "tmp"})
    if sandbox:
        stubborn = "setsid sh -c \"trap '' HUP TERM; sleep 600\" >/dev/null 2>&1 &"
        assert agent.run(stubborn)[0] == 0
    started = descendants(agent.process.pid)
    assert len(started) >= (4 if sandbox else 1)
    end(agent.process.pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, started)))
    wait_for(lambda: home.json("leases") == {"leases": []})
    assert home.json("audit")["records"][-1]["outcome"] == "killed"
    assert not (sandbox and list((home.root / "tmp").iterdir()))


def test_what_a_command_leaves_running_ends_with_it(lend):
    need_sandbox()
    agent = lend(sandbox=True)
    agent.run("setsid sleep 600 >/dev/null 2>&1 &")
    started = descendants(agent.process.pid)
    agent.finish()
    wait_for(lambda: not any(map(is_alive, started)))


OPEN = {"graph": "prod/kb", "proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["x"]}


async def test_it_lasts_eight_hours_whatever_the_wall_clock_does(local):
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    await local.ok("lease_open", **OPEN)
    local.clock.jumped, local.clock.passed = -86400, 8 * 3600 - 60
    assert (await local.ok("lease_judge", kind="schema"))["outcome"] == "allow"
    local.clock.passed += 60
    assert (await local.ok("lease_judge", kind="schema"))["outcome"] == "ended"


async def test_its_credential_is_for_its_holder_and_not_after_a_lock(local):
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    lease = (await local.ok("lease_open", **OPEN))["lease"]
    assert (await local.ok("lease_credential", lease=lease))["credential"]["token"] == "T"
    holder = local.session.peer
    local.session.peer = holder._replace(pid=2)
    assert (await local.error("lease_credential", lease=lease))["code"] == "untrusted"
    local.session.peer = holder
    await local.ok("lock")
    assert (await local.error("lease_credential", lease=lease))["code"] == "locked"


def test_only_a_request_that_asks_for_it_is_overtaken_and_only_for_its_own_lease(home):
    home.login()
    with home.raw() as holder, home.raw() as other:
        lease = holder.call("lease_open", **OPEN)["lease"]
        refused = other.call("lease_wait", lease=lease, out_of_order=True)
        assert "has no lease" in refused["error"]["message"]
        other.call("lease_open", **OPEN)
        refused = other.call("lease_wait", lease=lease, out_of_order=True)
        assert "another connection has that lease" in refused["error"]["message"]
        holder.send("lease_credential", lease=lease)
        assert "credential" in holder.call("lease_judge", kind="schema") and holder.reply()
        holder.send("lease_wait", lease=lease, out_of_order=True)
        assert holder.call("lease_judge", kind="schema")["outcome"] == "allow"
        other.call("lease_revoke", lease=lease)
        assert holder.reply()["ended_by"] == "revoke"
