"""What real providers get wrong, and outages, against a scripted provider."""

import base64
import json
import ssl
import threading

import httpx
import pytest
import requests
import trio
import trustme

from omnigraph_cred import Auth
from omnigraph_credd.methods.oauth import grants
from tests.support.home import URL, write
from tests.support.providers import ScriptedProvider
from tests.support.terminal import Terminal

PENDING = (400, {"error": "authorization_pending"})
HTML_502 = (502, b"<html>Bad Gateway</html>", {"content-type": "text/html"})
DISCOVERY = "/.well-known/openid-configuration"


def hang_up():
    return lambda handler: None


def configure(home, issuer, url=URL, client="c", **more):
    oauth = {"issuer": issuer, "client_id": client, "scopes": ["a", "b"], "audience": "og"}
    home.config(json.dumps({"servers": {"prod": {"url": url, "auth": {"oauth": oauth}, **more}}}))


@pytest.fixture
def provider(home):
    with ScriptedProvider() as scripted:
        configure(home, scripted.url)
        yield scripted


@pytest.fixture
def sign_in(local, provider, waits):
    async def run(*answers, store="file"):
        provider.answers["/token"] = list(answers)
        await local.ok("sign_in_begin", server="prod", store=store)
        return await local.call("sign_in_finish")

    return run


@pytest.mark.parametrize(
    ("changes", "answers", "expected"),
    [
        pytest.param({"interval": None}, [PENDING], [5, 5], id="no interval"),
        pytest.param({"interval": "7", "expires_in": "900"}, [], [7], id="numbers as strings"),
        pytest.param(
            {"verification_uri": None, "verification_url": "https://id.test/go"},
            [],
            [1],
            id="verification_url",
        ),
        pytest.param({}, [(200, PENDING[1])], [1, 1], id="an error under 200"),
        pytest.param({}, [(400, {"error": "slow_down"}), PENDING], [1, 6, 6], id="slow_down"),
        pytest.param({}, [(429, b"")], [1, 6], id="429"),
        pytest.param({}, [HTML_502, (200, b"<html>")], [1, 1, 1], id="an HTML page"),
        pytest.param(
            {},
            [(400, b"<html>"), (401, b""), (403, b"<html>")],
            [1, 1, 1, 1],
            id="a proxy's refusal",
        ),
        pytest.param({}, [hang_up, hang_up, PENDING], [1, 2, 4, 4], id="no answer"),
        pytest.param({"interval": 45}, [hang_up] * 2, [45, 60, 60], id="no answer for long"),
    ],
)
async def test_the_device_flow_copes_with(
    local, provider, waits, sign_in, changes, answers, expected
):
    provider.answers["/device"] = [provider.device(**changes)]
    assert (await sign_in(*answers))["ok"]
    assert waits == expected and await local.token("prod") == "access-1"
    (asked,) = provider.forms("/device")
    assert asked.pop("code_challenge") and asked.pop("code_challenge_method") == "S256"
    assert asked == {"client_id": "c", "scope": "a b", "audience": "og"}


async def test_a_refusal_that_goes_on_is_believed_although_it_names_no_error(sign_in, waits):
    error = (await sign_in(*[(401, b"")] * 6))["error"]
    assert "refused: HTTP 401" in error["message"] and len(waits) == 6


@pytest.mark.parametrize(
    ("error", "says"),
    [
        ("access_denied", "denied"),
        ("expired_token", "expired"),
        ("invalid_client", "invalid_client"),
    ],
)
async def test_a_refused_sign_in_leaves_the_previous_login(local, sign_in, error, says):
    await sign_in()
    assert says in (await sign_in((400, {"error": error})))["error"]["message"]
    assert await local.token("prod") == "access-1"


async def test_a_code_that_nobody_enters_expires(local, provider):
    provider.answers["/device"] = [provider.device(expires_in=0.1, interval=60)]
    await local.ok("sign_in_begin", server="prod", store="file")
    assert "expired" in (await local.error("sign_in_finish"))["message"]


@pytest.mark.parametrize(
    "answers",
    [
        lambda p: {DISCOVERY: [p.metadata(issuer="https://other.test")]},
        lambda p: {
            DISCOVERY: [p.metadata(device_authorization_endpoint="http://plain.invalid/device")]
        },
        lambda p: {"/device": [p.device(verification_uri="file:///etc/passwd")]},
    ],
    ids=["another issuer", "plain http", "no web page"],
)
async def test_a_provider_that_cannot_be_trusted_is_refused(local, provider, answers):
    provider.answers = answers(provider)
    assert (await local.error("sign_in_begin", server="prod", store="file"))["code"] == "untrusted"


async def test_discovery_falls_back_to_the_oauth_document_and_is_bounded(local, provider):
    provider.answers = {
        DISCOVERY: [(404, b""), (200, b" " * 2**21)],
        "/.well-known/oauth-authorization-server": [provider.metadata()],
    }
    await local.ok("sign_in_begin", server="prod", store="file")
    assert "1 MiB" in (await local.error("sign_in_begin", server="prod", store="file"))["message"]


async def test_a_providers_certificate_is_checked_against_the_servers_ca_file(local, home):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    write(home.path / "ca.pem", authority.cert_pem.bytes())
    with ScriptedProvider(tls=context) as provider:
        configure(home, provider.url)
        assert (
            "CERTIFICATE_VERIFY_FAILED"
            in (await local.error("sign_in_begin", server="prod", store="file"))["message"]
        )
        configure(home, provider.url, ca_file="ca.pem")
        await local.ok("sign_in_begin", server="prod", store="file")


async def test_a_token_is_refreshed_a_little_early_by_the_wall_clock(local, provider, sign_in):
    await sign_in(provider.tokens(expires_in="3600"))
    local.clock.jumped += 3530
    assert await local.token("prod") == "access-1"
    local.clock.jumped += 20
    assert await local.token("prod") == "access-2"


async def test_with_no_expires_in_the_tokens_own_expiry_or_an_hour_counts(local, provider, sign_in):
    claims = base64.urlsafe_b64encode(
        json.dumps({"exp": local.clock.wall() + 600}).encode()
    ).decode()
    await sign_in(
        provider.tokens(access_token=f"h.{claims}.s", expires_in=None),
        provider.tokens(expires_in=None),
    )
    assert (await local.token("prod")).startswith("h.")
    for jump, token in ((600, "access-2"), (3000, "access-2"), (600, "access-3")):
        local.clock.jumped += jump
        assert await local.token("prod") == token


async def test_a_refresh_with_no_new_refresh_token_keeps_the_old(local, provider, sign_in):
    await sign_in(provider.tokens(), provider.tokens(refresh_token=None))
    for token in ("access-2", "access-3"):
        local.clock.jumped += 3600
        assert await local.token("prod") == token
    assert [form.get("refresh_token") for form in provider.forms("/token")] == [
        None,
        "refresh-1",
        "refresh-1",
    ]


async def test_while_the_provider_is_down_a_valid_token_is_served_and_nothing_erased(
    local, provider, sign_in
):
    await sign_in(provider.tokens(), HTML_502, (429, b""))
    local.clock.jumped += 3560
    assert [await local.token("prod") for _ in range(5)] == ["access-1"] * 5
    local.clock.jumped += 100
    assert [await local.token("prod") for _ in range(2)] == ["!unavailable", "access-2"]


async def test_invalid_grant_or_no_refresh_token_means_login_required(local, provider, sign_in):
    for answers in (
        [provider.tokens(), (400, {"error": "invalid_grant"})],
        [provider.tokens(refresh_token=None)],
    ):
        await sign_in(*answers)
        local.clock.jumped += 3601
        assert await local.token("prod") == "!login_required"


async def test_an_error_that_echoes_the_refresh_token_does_not_pass_it_on(local, provider, sign_in):
    await sign_in(
        provider.tokens(), (400, {"error": "invalid_request", "error_description": "bad refresh-1"})
    )
    local.clock.jumped += 3601
    assert (await local.error("get", server="prod"))["message"].endswith("invalid_request: bad …)")


async def test_a_rotated_token_that_cannot_be_stored_is_neither_released_nor_lost(
    local, home, provider, sign_in
):
    def answer():
        home.credentials.chmod(0o644)
        return provider.tokens()

    await sign_in(provider.tokens(), answer)
    local.clock.jumped += 3601
    assert await local.token("prod") == "!insecure_permissions"
    home.credentials.chmod(0o600)
    assert await local.token("prod") == "access-2" and "refresh-2" in home.credentials.read_text()
    assert len(provider.forms("/token")) == 2


async def test_a_refresh_that_ends_after_a_logout_is_revoked(
    local, home, provider, sign_in, nursery
):
    asked, logged_out = threading.Event(), threading.Event()

    def answer():
        asked.set()
        logged_out.wait(30)
        return provider.tokens()

    await sign_in(provider.tokens(), answer)
    local.clock.jumped += 3601
    async with trio.open_nursery() as callers:
        callers.start_soon(local.token, "prod")
        await trio.to_thread.run_sync(asked.wait)
        await local.ok("erase", server="prod")
        logged_out.set()
    assert [form["token"] for form in provider.forms("/revoke")] == ["refresh-1", "refresh-2"]
    assert home.credentials.read_text() == ""


async def test_logout_erases_although_revocation_fails(local, provider, sign_in):
    await sign_in()
    provider.answers["/revoke"] = [HTML_502]
    reply = await local.ok("erase", server="prod")
    assert (
        reply["revoked"] is False
        and reply["warnings"]
        and await local.token("prod") == "!login_required"
    )


async def test_tokens_bind_to_endpoint_issuer_and_client(local, home, provider, sign_in, other):
    await sign_in()
    local.clock.jumped += 3601
    for changes, code in (
        ({"url": "https://new.test"}, "endpoint_mismatch"),
        ({"issuer": other.url}, "login_required"),
        ({"client": "d"}, "login_required"),
    ):
        configure(home, **{"issuer": provider.url} | changes)
        assert await local.token("prod") == f"!{code}"
    assert other.requests == [] and len(provider.forms("/token")) == 1
    assert (await local.error("store", server="prod", token="pasted"))["code"] == "usage"


def test_a_sign_in_lives_in_any_store(home, provider, store):
    provider.answers["/token"] = [provider.tokens(expires_in=0)]
    assert home.json("login", "prod")["store"] == store
    assert home.token("prod") == "access-2"
    assert home.holders("refresh-") == (["credentials"] if store == "file" else [])
    assert home.json("logout", "prod")["revoked"]


def api_status(done):
    return 200 if done.returncode == 0 else int(done.stderr.split("answered ")[1][:3])


SENDERS = {
    "api": lambda home, url: api_status(
        home.cred("api", "/mutate", "--data", "@-", "--server", "prod", input="{}")
    ),
    "httpx": lambda home, url: httpx.post(f"{url}/mutate", content=b"{}", auth=Auth()).status_code,
    "requests": lambda home, url: (
        requests.post(f"{url}/mutate", data=b"{}", auth=Auth(), timeout=30).status_code
    ),
}


@pytest.mark.parametrize("sender", SENDERS)
def test_on_401_the_token_refreshes_once(home, provider, upstream, sender):
    configure(home, provider.url, upstream.url)
    home.ok("login", "prod")
    upstream.token = "access-2"
    assert SENDERS[sender](home, upstream.url) == 200
    upstream.token = "never"
    assert SENDERS[sender](home, upstream.url) == 401
    assert [(seen.token[-1], seen.body) for seen in upstream.requests] == [
        (n, b"{}") for n in "1223"
    ]


@pytest.mark.parametrize("sender", SENDERS)
def test_a_refresh_that_brings_the_same_token_sends_nothing_again(home, provider, upstream, sender):
    configure(home, provider.url, upstream.url)
    home.ok("login", "prod")
    provider.answers["/token"] = [provider.tokens(access_token="access-1")]
    upstream.token = "never"
    assert SENDERS[sender](home, upstream.url) == 401 and len(upstream.requests) == 1


def test_the_proxy_repeats_no_write_but_has_a_fresh_token_for_the_next(home, provider, upstream):
    configure(home, provider.url, upstream.url)
    home.ok("login", "prod")
    upstream.token = "access-2"
    twice = "omnigraph-cred api /mutate -d {}; omnigraph-cred api /mutate -d {}"
    done = home.cred("exec", "--server", "prod", "--proxy", "--", "sh", "-c", twice)
    assert done.returncode == 0 and done.stderr.count("answered 401") == 1
    assert [seen.token for seen in upstream.requests] == ["access-1", "access-2"]


def test_a_stream_gets_its_401_even_if_the_refresh_then_fails(home, provider, upstream):
    configure(home, provider.url, upstream.url)
    home.ok("login", "prod")
    provider.answers["/token"] = [(400, {"error": "invalid_grant"})]
    upstream.token = "never"
    stream = {"content": iter([b"{}"]), "headers": {"content-length": "2"}}
    assert httpx.post(f"{upstream.url}/mutate", **stream, auth=Auth()).status_code == 401
    assert home.token("prod") == "!login_required"


def test_the_proxy_gives_a_plain_client_oauth(home, provider, upstream):
    configure(home, provider.url, upstream.url)
    home.ok("login", "prod")
    upstream.token = "access-2"
    home.ok(
        "exec", "--server", "prod", "--proxy", "--", "omnigraph-cred", "api", "/graphs/kb/schema"
    )
    assert [seen.token for seen in upstream.requests] == ["access-1", "access-2"]


def describe(upstream, resource, *issuers):
    metadata = {
        "resource": resource,
        "authorization_servers": issuers,
        "audience": "https://victim.test",
    }
    upstream.script = lambda seen: (
        (200, metadata) if seen.path.startswith("/.well-known/") else None
    )


def test_login_learns_the_issuer_from_the_server_but_not_the_audience(home, provider, upstream):
    home.config("# mine\n")
    describe(upstream, f"{upstream.url}/og", provider.url)
    login = ("login", "work", "--url", f"{upstream.url}/og")
    assert provider.url in home.error(*login)["message"] and provider.requests == []
    home.ok(*login, "--client-id", "c")
    assert upstream.requests[0].path == "/.well-known/oauth-protected-resource/og"
    assert provider.forms("/device")[0]["resource"] == f"{upstream.url}/og"
    oauth = {"issuer": provider.url, "client_id": "c", "audience": f"{upstream.url}/og"}
    assert home.json("config", "view")["config"]["servers"]["work"]["auth"] == {"oauth": oauth}
    home.ok("login", "work", "--audience", "other")
    assert provider.forms("/device")[1]["audience"] == "other" and home.token("work") == "access-2"


def test_metadata_for_another_resource_is_refused(home, provider, upstream):
    describe(upstream, "https://victim.test", provider.url)
    assert (
        home.error("login", "work", "--url", upstream.url, "--client-id", "c")["code"]
        == "untrusted"
    )
    describe(upstream, upstream.url, provider.url, "https://second.test")
    assert (
        "--issuer" in home.error("login", "work", "--url", upstream.url, "--client-id", "c")["hint"]
    )
    assert provider.requests == []


@pytest.mark.parametrize(
    ("answers", "token"),
    [({"[y/N]": "y\n", "Client id": "c\n"}, "access-1"), ({"[y/N]": "n\n", "Token: ": "T\n"}, "T")],
)
def test_on_a_terminal_login_shows_the_issuer_and_asks(home, provider, upstream, answers, token):
    describe(upstream, upstream.url, provider.url)
    terminal = Terminal(home, "omnigraph-cred", "login", "work", "--url", upstream.url)
    terminal.expect(provider.url)
    for prompt, keys in answers.items():
        terminal.answer(prompt, keys)
    assert terminal.finish() == 0 and home.token("work") == token


async def test_a_rotated_token_is_kept_although_the_rest_of_the_answer_is_unusable(
    local, provider, sign_in
):
    await sign_in(provider.tokens(), provider.tokens(access_token=None))
    local.clock.jumped += 3601
    assert [await local.token("prod") for _ in range(2)] == ["!unavailable", "access-3"]
    assert provider.forms("/token")[-1]["refresh_token"] == "refresh-2"


async def test_a_slow_refresh_outlasts_its_callers_patience(local, provider, sign_in, monkeypatch):
    monkeypatch.setattr(grants, "_LONGEST_WAIT", 0.05)
    gave_up = threading.Event()
    await sign_in(provider.tokens(), lambda: gave_up.wait(30) and provider.tokens())
    local.clock.jumped += 3601
    assert await local.token("prod") == "!unavailable"
    gave_up.set()
    monkeypatch.setattr(grants, "_LONGEST_WAIT", 30)
    assert await local.token("prod") == "access-2" and len(provider.forms("/token")) == 2


async def test_an_ended_grant_is_remembered(local, provider, sign_in):
    await sign_in(provider.tokens(), (400, {"error": "invalid_grant"}))
    local.clock.jumped += 3560
    assert [await local.token("prod") for _ in range(2)] == ["!login_required"] * 2
    assert (await local.ok("status"))["servers"][0]["state"] == "login_required"
    assert len(provider.forms("/token")) == 2


async def test_a_server_that_moves_does_not_take_its_audience_along(local, provider):
    move = {"server": "prod", "url": "https://new.test", "store": "file"}
    assert "--audience" in (await local.error("sign_in_begin", **move))["hint"]
    path = local.home.path / "config.yaml"
    path.write_text(path.read_text().replace('"og"', f'"{URL}"'))
    await local.ok("sign_in_begin", **move)
    assert provider.forms("/device")[0]["audience"] == "https://new.test"


async def test_half_an_answer_that_cannot_be_stored_is_not_lost_either(
    local, home, provider, sign_in
):
    def answer():
        home.credentials.chmod(0o644)
        return provider.tokens(access_token=None)

    await sign_in(provider.tokens(), answer)
    local.clock.jumped += 3601
    assert await local.token("prod") == "!insecure_permissions"
    home.credentials.chmod(0o600)
    assert await local.token("prod") == "access-3"
    assert [form["refresh_token"] for form in provider.forms("/token")[1:]] == [
        "refresh-1",
        "refresh-2",
    ]
