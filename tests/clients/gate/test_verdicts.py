"""A gate reuses a verdict only as the daemon allows, and still logs each request."""

import json
import time
from types import SimpleNamespace

import pytest
import trio

from omnigraph_cred.gate import link
from omnigraph_credd.gate.identity.base import VERDICT_SECONDS
from omnigraph_credd.gate.reloading import AWS_POLL_SECONDS
from tests.support.gate import ISSUER, Gate, Signer, serve_kb, tokens_for
from tests.support.home import wait_for, write

READ = [{"action": "read", "branch": "main"}]
# A daemon whose verdicts hold for long enough that a test can be sure to meet one.
PATIENT = """
from omnigraph_credd import __main__
from omnigraph_credd.gate import connection
connection.VERDICT_SECONDS = 60
__main__.main()
"""


@pytest.fixture(autouse=True)
def served(home):
    serve_kb(home, ada="read:protected change", bob="read")


async def test_only_an_allowed_request_that_takes_no_slot_may_be_reused(home, local):
    await local.ok("gate_open", env=home.environment())

    async def holds_for(token="token-of-ada", needs=READ, **fields):
        return (await local.ok("verify", token=token, needs=needs, **fields)).get("holds_for")

    assert await holds_for() == VERDICT_SECONDS < 2 - AWS_POLL_SECONDS
    assert await holds_for(needs=[{"action": "change"}], admit=1) is None
    assert await holds_for(needs=[{"action": "export"}]) is None
    assert await holds_for("a stranger's") is None


async def test_no_verdict_outlasts_its_token(home, local):
    signer = Signer(ISSUER)
    write(home.cwd / "keys.json", json.dumps({"keys": [signer.public]}))
    oidc = {"issuer": ISSUER, "audience": "omnigraph", "jwks_offline_path": "keys.json"}
    auth = {"mode": "hybrid", "oidc": oidc | {"clock_skew": "0s"}}
    home.project(json.dumps({"graphs": {"kb": {"storage": "kb"}}, "serve": {"auth": auth}}))
    await local.ok("gate_open", env=home.environment())
    now = int(time.time())
    token = signer.token(exp=now + 10)
    for left, is_reusable in ((2 * VERDICT_SECONDS, True), (VERDICT_SECONDS / 2, False)):
        local.clock.wall = lambda left=left: now + 10 - left
        reply = await local.ok("verify", token=token, needs=READ)
        assert (reply["outcome"], "holds_for" in reply) == ("allow", is_reusable)


def test_a_reused_verdict_is_logged_and_serves_no_other_token_or_branch(home, upstream):
    daemon = home.spawn("python", "-c", PATIENT)
    assert "listens" in daemon.stderr.readline()
    gate = Gate(home, upstream.url, "--metrics-bind", "127.0.0.1:0")
    assert gate.status("GET", "/snapshot?branch=dev", "bob") == 200
    assert gate.status("GET", "/snapshot", "ada") == 200
    assert gate.status("GET", "/snapshot?branch=dev", "ada") == 403
    assert gate.status("GET", "/snapshot", "eve") == 401
    assert [gate.status("GET", "/snapshot", "ada") for _ in range(5)] == [200] * 5
    assert [event["actor"] for event in gate.events("decision")][4:] == ["ada"] * 5
    assert 'decisions_total{action="read",outcome="allow"} 7.0' in gate.metrics()


def test_a_caller_that_never_pauses_is_shut_out_all_the_same(home, upstream):
    gate = Gate(home, upstream.url)
    assert gate.status("GET", "/snapshot", "ada") == 200
    tokens_for(home, "bob")
    wait_for(lambda: gate.status("GET", "/snapshot", "ada") == 401)
    assert len(gate.events("decision")) == len(upstream.requests) + 1


async def test_a_verdict_is_reused_until_its_time_is_up(autojump_clock, monkeypatch):
    replies = [{}, {"holds_for": 1}, {"holds_for": 1}]

    async def ask_slowly(_):
        await trio.sleep(0.5)
        return {"ok": True, "outcome": "allow", **replies.pop(0)}

    monkeypatch.setattr(link, "Pipeline", lambda *_: SimpleNamespace(ask=ask_slowly, is_up=True))
    daemon, question = link.DaemonLink(None, {"graphs": {}}), ("token", "kb", ())
    for pause, left in ((0, 2), (0, 1), (0.4, 1), (0.2, 0)):
        await trio.sleep(pause)
        await daemon.verify(question, None)
        assert len(replies) == left
