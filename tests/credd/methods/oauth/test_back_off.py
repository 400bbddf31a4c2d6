"""A provider that is busy or down is left alone, and callers are told until when."""

import email.utils
import json
import re

import pytest
import trio

from omnigraph_credd.host.http import HttpResponse
from tests.support.gate import Gate, Signer, tokens_for, until
from tests.support.home import URL, free_port
from tests.support.providers import ScriptedProvider

DISCOVERY = "/.well-known/openid-configuration"
JOB = {"grant": "client_credentials", "client_secret": {"env": "JOB_SECRET"}}


def busy(seconds=30, status=429):
    return status, b"", {"retry-after": str(seconds)}


def configure(home, provider, url=URL, **more):
    oauth = {"issuer": provider.url, "client_id": "c", **more}
    home.config(json.dumps({"servers": {"prod": {"url": url, "auth": {"oauth": oauth}}}}))
    home.env["JOB_SECRET"] = "hunter2-of-the-job"


@pytest.fixture
def provider():
    with ScriptedProvider() as scripted:
        yield scripted


async def sign_in(local):
    await local.ok("sign_in_begin", server="prod", store="file")
    await local.ok("sign_in_finish")


@pytest.fixture(params=["person", "job"])
async def expired(request, local, home, provider, waits):
    """The token of `prod` has expired. From now on, the provider's requests are counted."""
    configure(home, provider, **JOB if request.param == "job" else {})
    if request.param == "person":
        await sign_in(local)
    assert await local.token("prod") == "access-1"
    local.clock.jumped += 3601
    provider.requests.clear()


@pytest.mark.parametrize(
    ("path", "answer"),
    [
        ("/token", busy()),
        ("/token", busy(status=503)),
        ("/token", (400, {"error": "temporarily_unavailable"}, {"retry-after": "30"})),
        (DISCOVERY, busy()),
    ],
)
async def test_retry_after_is_honoured_and_passed_on(local, provider, expired, path, answer):
    provider.answers[path] = [answer]
    first = await local.error("get", server="prod")
    asked = len(provider.requests)
    assert (first["code"], first["retry_after"]) == ("unavailable", 30)
    assert re.fullmatch(r"the next try is at 20\d\d-\S+Z", first["hint"])
    local.clock.passed += 10
    later = [await local.error("get", server="prod") for _ in range(20)]
    assert {error["hint"] for error in later} == {first["hint"]}
    assert 0 < later[-1]["retry_after"] <= 20 and len(provider.requests) == asked
    local.clock.passed += 20
    assert await local.token("prod") == "access-2"


@pytest.mark.parametrize("failure", [(500, b""), (429, b""), lambda: lambda hang_up: None])
async def test_without_it_the_pauses_double_until_a_success(local, provider, expired, failure):
    async def pauses(count):
        found = []
        provider.answers["/token"] = [failure] * count
        for _ in range(count):
            found.append((await local.error("get", server="prod")).get("retry_after", 0))
            local.clock.passed += found[-1]
        assert (await local.token("prod")).startswith("access-")
        local.clock.jumped += 3601
        return found

    assert await pauses(9) == [0, 0, 1, 2, 4, 8, 16, 30, 30]
    assert await pauses(3) == [0, 0, 1]


async def test_a_token_that_still_works_is_served_during_the_pause(local, provider, expired):
    local.clock.jumped -= 55
    provider.answers["/token"] = [busy(600)]
    for _ in range(3):
        assert await local.token("prod") == "access-1"
        local.clock.passed += 11
    assert len(provider.forms("/token")) == 1


async def test_a_new_login_is_never_held_back_and_nor_is_its_refresh(local, home, provider, waits):
    configure(home, provider)
    await sign_in(local)
    provider.answers["/token"] = [busy(600)]
    assert await local.token("prod", rejected="access-1") == "!unavailable"
    await sign_in(local)
    assert await local.token("prod", rejected="access-2") == "access-3"


async def test_nor_is_a_job_that_logs_in_again_with_the_same_secret(local, provider):
    job = {"issuer": provider.url, "client_id": "c", "grant": "client_credentials"}
    login = {"server": "prod", "url": URL, "store": "file", "client_secret": "s", **job}
    await local.ok("sign_in_job", **login)
    provider.answers["/token"] = [busy(600)]
    assert await local.token("prod") == "!unavailable"
    await local.ok("sign_in_job", **login)
    assert await local.token("prod") == "access-3"


async def test_callers_with_other_settings_do_not_undo_each_others_pause(local, provider, expired):
    provider.answers["/token"] = [lambda: lambda hang_up: None] * 40
    for number in range(40):
        await local.error("get", server="prod", env={"NO_PROXY": f"host{number % 2}"})
    assert 6 <= len(provider.forms("/token")) <= 16


async def test_a_caller_whose_own_way_is_broken_holds_back_no_other(local, provider, expired):
    provider.answers["/token"] = [lambda: lambda hang_up: None] * 7
    elsewhere = {"HTTPS_PROXY": f"http://127.0.0.1:{free_port()}"}
    for _ in range(7):
        local.clock.passed += 20
        error = await local.error("get", server="prod", env=elsewhere)
    assert error["retry_after"] == 16 and await local.token("prod") == "access-2"


def test_a_gate_tells_its_callers_when_the_next_try_is(home, provider, upstream):
    configure(home, provider, upstream.url, **JOB)
    tokens_for(home, "ada")
    gate = Gate(home, "prod")
    upstream.token, provider.answers["/token"] = "another", [busy(600)]
    answers = [gate.ask("GET", "/schema", "ada") for _ in range(20)]
    assert {answer.status_code for answer in answers} == {503}
    assert all(500 < int(answer.headers["retry-after"]) <= 600 for answer in answers)
    assert len(provider.forms("/token")) == 2 and gate.text.count("the next try is at") == 1


async def test_a_gates_keys_are_not_fetched_before_then_either(local, home, provider, monkeypatch):
    sleep, pauses = trio.sleep, []
    oidc = {"issuer": provider.url, "audience": "omnigraph", "jwks_cache_ttl": "1s"}
    home.project(json.dumps({"serve": {"auth": {"mode": "oidc", "oidc": oidc}}}))
    provider.keys = [Signer(provider.url).public]
    await local.ok("gate_open")
    provider.answers["/jwks"] = [busy(77)]
    monkeypatch.setattr(trio, "sleep", lambda seconds: pauses.append(seconds) or sleep(seconds))

    async def has_paused():
        return 77 in pauses

    await until(has_paused)


def date(seconds):
    return email.utils.formatdate(1e9 + seconds, usegmt=True)


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        (" 30 ", 30),
        (date(45), 45),
        ("9" * 5000, 3600),
        *((odd, None) for odd in ("", "0", "-5", "soon", "²", "nan", date(-5), "1 Jan 99999 1:1")),
    ],
)
def test_retry_after_is_a_number_or_a_date_by_the_servers_clock(value, seconds):
    assert HttpResponse(429, b"", {"retry-after": value, "date": date(0)}).retry_after == seconds
