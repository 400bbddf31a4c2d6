"""`grant: client_credentials`."""

import contextlib
import json
import threading

import pytest
import trio

from tests.support.home import URL, write
from tests.support.providers import ScriptedProvider

ENV = {"JOB_SECRET": "hunter2-of-the-job"}


def configure(home, provider, url=URL, **more):
    oauth = {"issuer": provider.url, "client_id": "c", "grant": "client_credentials"}
    oauth |= more or {"client_secret": {"env": "JOB_SECRET"}}
    home.config(json.dumps({"servers": {"prod": {"url": url, "auth": {"oauth": oauth}}}}))


@pytest.fixture
def provider(home):
    with ScriptedProvider() as scripted:
        configure(home, scripted)
        home.env |= ENV
        yield scripted


def test_callers_share_one_token_that_is_written_nowhere(home, provider):
    home.start()
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(home.raw()) for _ in range(50)]
        for caller in callers:
            caller.send("get", server="prod", env=ENV)
        assert {caller.reply()["credential"]["token"] for caller in callers} == {"access-1"}
    asked = {"grant_type": "client_credentials", "audience": URL, "resource": URL}
    assert provider.forms("/token") == [asked]
    assert home.holders("access-1") == home.holders("refresh-1") == home.holders("hunter2") == []


async def test_it_is_renewed_when_due_and_serves_through_an_outage(local, provider):
    assert await local.token("prod") == "access-1"
    provider.answers["/token"] = [(503, b"")] * 2
    local.clock.jumped += 3560
    assert [await local.token("prod") for _ in range(5)] == ["access-1"] * 5
    local.clock.jumped += 60
    assert [await local.token("prod") for _ in range(2)] == ["!unavailable", "access-2"]
    assert await local.token("prod", rejected="access-1") == "access-2"
    assert await local.token("prod", rejected="access-2") == "access-3"


async def test_it_is_dropped_by_lock_logout_a_move_and_other_settings(local, home, provider):
    await local.token("prod")
    await local.ok("lock")
    assert await local.token("prod") == "access-2"
    await local.ok("erase", server="prod")
    assert await local.token("prod") == "access-3"
    configure(home, provider, "https://new.test")
    assert await local.token("prod") == "access-4"
    assert provider.forms("/token")[-1]["audience"] == "https://new.test"
    configure(home, provider, "https://new.test", client_secret={"env": "JOB_SECRET"}, scopes=["x"])
    assert await local.token("prod") == "access-5"


async def test_a_token_that_arrives_after_a_lock_is_not_kept(local, provider):
    asked, locked = threading.Event(), threading.Event()
    provider.answers["/token"] = [lambda: asked.set() or (locked.wait(30) and provider.tokens())]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(local.token, "prod")
        await trio.to_thread.run_sync(asked.wait)
        await local.ok("lock")
        locked.set()
    assert await local.token("prod") == "access-2"


async def test_a_refused_secret_is_not_tried_by_every_caller_but_another_is(local, provider):
    provider.answers["/token"] = [(401, {"error": "invalid_client"})] * 2
    assert [await local.token("prod") for _ in range(5)] == ["!remote_error"] * 5
    assert len(provider.forms("/token")) == 2  # Once in the header, and once in the form.
    assert await local.token("prod", env={"JOB_SECRET": "right"}) == "access-1"


async def test_an_assertion_is_read_afresh_for_each_token(local, home, provider):
    configure(home, provider, client_assertion={"file": "own"})
    for assertion in ("first", "second"):
        write(home.path / "own", assertion + "\n")
        await local.token("prod")
        local.clock.jumped += 3601
        form = provider.forms("/token")[-1]
        assert (form["client_id"], form["client_assertion"]) == ("c", assertion)
        assert form["client_assertion_type"].endswith(":jwt-bearer")


def test_status_asks_no_provider_and_shows_a_missing_secret(home, provider):
    for env, state in ((None, "ok"), ({"JOB_SECRET": None}, "no_credential")):
        (row,) = home.json("status", env=env)["servers"]
        assert (row["method"], row["state"]) == ("oauth", state)
    assert provider.requests == []


def test_a_command_gets_the_token_and_not_the_secret(home, provider):
    variables = home.ok("exec", "--server", "prod", "--", "env", env={"COPY": ENV["JOB_SECRET"]})
    assert "OMNIGRAPH_TOKEN_PROD=access-1" in variables and "hunter2" not in variables


def test_login_can_keep_a_jobs_secret_in_any_store(home, provider, store):
    configure(home, provider, scopes=["x"])
    assert "client_assertion" in home.error("token", "prod")["hint"]
    assert home.json("login", "prod", input="typed-secret\n")["secret_store"] == store
    home.kill()
    if store == "vault":
        home.ok("unlock", input="pass\n")
    assert home.token("prod") == "access-2" and home.json("status")["servers"][0]["state"] == "ok"
    assert home.holders("typed-secret") == (["credentials"] if store == "file" else [])
    configure(home, provider, "https://new.test", scopes=["x"])
    assert home.token("prod") == "!endpoint_mismatch"
    configure(home, provider, grant="device_code")
    assert home.token("prod") == "!login_required"
    assert home.json("logout", "prod")["erased"] and home.holders("typed-secret") == []


@pytest.mark.parametrize(
    ("more", "says"),
    [
        ({"send": "id_token"}, "gives no ID token"),
        ({"client_secret": {"env": "A"}, "client_assertion": {"env": "B"}}, "has both"),
    ],
)
async def test_settings_that_cannot_work_are_refused(local, home, provider, more, says):
    configure(home, provider, **more)
    assert says in (await local.error("get", server="prod"))["message"]
