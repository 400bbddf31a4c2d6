"""Against oidc-provider, which revokes a grant if one refresh token is spent twice."""

import contextlib
import re
import signal
import types
from pathlib import Path

import httpx
import pytest

from omnigraph_credd.stores.ini import entries_in
from tests.support.home import URL, Raw, wait_for, write
from tests.support.providers import RealProvider
from tests.support.recipes import expire
from tests.support.terminal import Terminal


@pytest.fixture
def provider(home):
    real = RealProvider(home)
    home.config(
        f"servers: {{prod: {{url: {URL}, auth: {{oauth: {{issuer: {real.issuer}, client_id: og-cli, audience: {URL}}}}}}}}}"
    )
    return real


def stored(home):
    return types.SimpleNamespace(**entries_in(home.credentials.read_text())["prod"].reveal())


@pytest.mark.parametrize("flow", [[], ["--web"]], ids=["device", "web"])
def test_sign_in_refresh_and_logout(home, provider, flow):
    assert home.token("prod") == "!login_required"
    assert provider.sign_in("prod", *flow)["subject"] == "ada"
    first = stored(home)
    assert home.token(URL) == first.token and first.refresh_token not in home.ok(
        "token", "prod", "--json"
    )
    assert re.search(r"signed in as ada, until \d{4}-\S+ \(renews\)", home.ok("status"))
    expire(home)
    assert home.token("prod") == stored(home).token != first.token
    last = stored(home).refresh_token
    assert last != first.refresh_token and home.holders(last) == ["credentials"]
    assert (
        home.json("logout", "prod")["revoked"] is True and home.token("prod") == "!login_required"
    )
    form = {"grant_type": "refresh_token", "refresh_token": last, "client_id": "og-cli"}
    assert httpx.post(f"{provider.issuer}/token", data=form).json()["error"] == "invalid_grant"


def test_a_hundred_callers_cause_one_refresh_and_the_grant_outlives_a_restart(home, provider):
    provider.sign_in("prod", "--web")
    old = stored(home).token
    expire(home)
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(Raw(home.socket)) for _ in range(100)]
        for caller in callers:
            caller.send("get", server="prod")
        (token,) = {caller.reply()["credential"]["token"] for caller in callers}
    assert token != old and provider.events == ["authorization_code", "refresh_token"]
    home.kill()
    expire(home)
    assert home.token("prod") not in (token, "!login_required") and "revoked" not in provider.events


@contextlib.contextmanager
def in_mid_refresh(home, provider):
    """A caller has asked for an expired token, and the provider is frozen."""
    provider.sign_in("prod", "--web")
    expire(home)
    provider.child.send_signal(signal.SIGSTOP)
    port = f":{int(provider.issuer.rpartition(':')[2]):04X} 01 "
    with home.raw() as caller:
        caller.send("get", server="prod")
        wait_for(lambda: port in Path("/proc/net/tcp").read_text())
        yield caller


@pytest.mark.parametrize("daemon_stops", [False, True])
def test_the_grant_survives_a_caller_that_leaves_in_mid_refresh(home, provider, daemon_stops):
    with in_mid_refresh(home, provider):
        old = stored(home)
    if daemon_stops:
        home.call("stop")
    provider.child.send_signal(signal.SIGCONT)
    wait_for(lambda: stored(home) != old)
    expire(home)
    assert not home.token("prod").startswith("!")
    assert provider.events == ["authorization_code", "refresh_token", "refresh_token"]


def test_a_logout_during_a_refresh_stays_a_logout(home, provider):
    with in_mid_refresh(home, provider) as caller:
        logout = home.spawn("omnigraph-cred", "logout", "prod")
        wait_for(lambda: "token" not in home.credentials.read_text())
        provider.child.send_signal(signal.SIGCONT)
        assert caller.reply()["error"]["code"] == "login_required" and logout.wait() == 0
    assert home.token("prod") == "!login_required" and home.credentials.read_text() == ""


@pytest.mark.parametrize(
    "ending", ["denied code", "denied web", "interrupted", "wrong state", "wrong issuer"]
)
def test_a_sign_in_that_fails_leaves_the_previous_login(home, provider, ending):
    provider.sign_in("prod", "--web")
    before = stored(home)
    login, begun = provider.begin("prod", *([] if ending == "denied code" else ["--web"]))
    asked = httpx.URL(begun["url"]).params
    if ending.startswith("denied"):
        provider.act_as_person(begun, deny=True)
    elif ending == "interrupted":
        login.send_signal(signal.SIGINT)
    else:
        answer = {"code": "c", "state": asked["state"], "iss": provider.issuer}
        httpx.get(
            asked["redirect_uri"],
            params=answer | {"state" if "state" in ending else "iss": "forged"},
        )
    assert login.wait() == {"d": 5, "i": 130, "w": 4}[ending[0]]
    assert "Traceback" not in login.stderr.read() and stored(home) == before
    if "redirect_uri" in asked:
        listening = f":{httpx.URL(asked['redirect_uri']).port:04X} 00000000:0000 0A"
        wait_for(lambda: listening not in Path("/proc/net/tcp").read_text())


def test_web_opens_the_browser_and_shows_that_it_is_waiting(home, provider):
    browser = write(
        home.root / "browser",
        f'#!/bin/sh\necho "$1" > {home.root}/t; mv {home.root}/t {home.root}/opened\n',
        0o700,
    )
    terminal = Terminal(home, "omnigraph-cred", "login", "prod", "--web", env={"BROWSER": browser})
    terminal.expect("Waiting for you to sign in")
    wait_for((home.root / "opened").exists)
    provider.act_as_person({"url": (home.root / "opened").read_text().strip()})
    assert terminal.finish() == 0 and "as ada" in terminal.screen
