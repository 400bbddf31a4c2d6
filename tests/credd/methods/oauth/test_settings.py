"""The keys of the `oauth` block, their flags, and the rules of signing in and refreshing."""

import base64
import contextlib
import hashlib
import json
import socket
import typing

import httpx
import pytest
import trio

from omnigraph_cred.cli import sign_in as cli
from omnigraph_credd.methods.oauth.known import ROWS
from omnigraph_credd.wire import messages
from tests.support.gate import Signer
from tests.support.home import ROOT, URL, free_port, write
from tests.support.providers import ScriptedProvider
from tests.support.terminal import Terminal

DISCOVERY = "/.well-known/openid-configuration"
SECRET = "s3cret +/:%"
pytestmark = pytest.mark.usefixtures("waits")


@pytest.fixture
def provider():
    with ScriptedProvider() as scripted:
        yield scripted


@pytest.fixture
def begin(local, provider):
    async def run(**fields):
        usual = {"server": "prod", "url": URL, "store": "file", "client_id": "c"}
        return await local.call("sign_in_begin", **usual | {"issuer": provider.url} | fields)

    return run


@pytest.fixture
def sign_in(local, provider, begin):
    async def run(*answers, **fields):
        provider.answers["/token"] = list(answers)
        begun = await begin(**fields)
        assert begun["ok"], begun
        return await local.call("sign_in_finish")

    return run


async def block(local):
    return (await local.ok("config_view"))["config"]["servers"]["prod"]["auth"]["oauth"]


def secrets_seen(provider):
    """Wherever they were: in a form, or in a Basic header."""
    headers = (seen.headers.get("authorization") for seen in provider.requests)
    in_headers = [base64.b64decode(header[6:]).decode() for header in headers if header]
    forms = (form for path in ("/token", "/device", "/revoke") for form in provider.forms(path))
    return in_headers + [form["client_secret"] for form in forms if "client_secret" in form]


def id_token(**claims):
    return Signer("https://id.test").token(**claims)


def test_the_flags_and_the_table_list_the_same_choices():
    assert set(cli.PROVIDERS) == set(ROWS) == set(typing.get_args(messages.ProviderName))
    assert set(cli.GRANTS) == set(typing.get_args(messages.GrantName))


async def test_the_device_flow_proves_its_pkce_challenge(provider, sign_in):
    await sign_in()
    digest = hashlib.sha256(provider.forms("/token")[0]["code_verifier"].encode()).digest()
    challenge = base64.urlsafe_b64encode(digest).decode().rstrip("=")
    assert provider.forms("/device")[0]["code_challenge"] == challenge


@pytest.mark.parametrize(
    "answers",
    [
        lambda p: {DISCOVERY: [p.metadata(device_authorization_endpoint=None)] * 2},
        lambda p: {"/device": [(400, {"error": "unauthorized_client"})] * 2},
        lambda p: {"/device": [(401, {"error": "invalid_client"})] * 2},
        lambda p: {"/device": [(404, b"<html>")] * 2},
    ],
)
async def test_with_no_device_flow_the_browser_is_used_unless_a_code_was_demanded(
    provider, begin, answers
):
    provider.answers = answers(provider)
    begun = await begin()
    assert (
        begun["url"].startswith(f"{provider.url}/auth?") and "device flow" in begun["why_browser"]
    )
    assert "--web" in (await begin(grant="device_code"))["error"]["hint"]


async def test_an_outage_of_the_device_endpoint_is_no_reason_for_a_browser(provider, begin):
    provider.answers["/device"] = [(503, b"")]
    assert (await begin())["error"]["code"] == "unavailable"


async def test_each_flag_reaches_the_request_and_the_config(local, provider, begin):
    redirect = f"http://localhost:{free_port()}/back"
    fields = {"grant": "authorization_code", "send": "id_token", "redirect_uri": redirect}
    fields |= {"provider": "generic", "params": {"prompt": "", "login_hint": "a&b=é"}}
    await begin(**fields)  # A second attempt gets the port that the first one holds.
    begun = await begin(**fields, resource="false", scopes=["offline_access"])
    asked = dict(httpx.URL(begun["url"]).params)
    assert (asked["redirect_uri"], asked["login_hint"]) == (redirect, "a&b=é")
    assert asked["scope"] == "openid offline_access" and {"prompt", "resource"}.isdisjoint(asked)
    token = id_token()
    provider.answers["/token"] = [provider.tokens(id_token=token)]
    async with trio.open_nursery() as nursery, httpx.AsyncClient() as browser:
        nursery.start_soon(local.ok, "sign_in_finish")
        await browser.get(redirect, params={"code": "c", "state": asked["state"]})
    assert await local.token("prod") == token
    expected = {"issuer": provider.url, "client_id": "c", "audience": URL, "resource": False}
    assert await block(local) == expected | fields | {"scopes": ["offline_access"]}


async def test_a_resource_of_its_own_goes_with_every_request_and_does_not_move(
    local, provider, begin, sign_in
):
    await sign_in(resource="urn:graph")
    local.clock.jumped += 3601
    await local.token("prod")
    forms = provider.forms("/device") + provider.forms("/token")
    assert [form["resource"] for form in forms] == ["urn:graph"] * 3
    assert "--resource" in (await begin(url="https://new.test"))["error"]["hint"]


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
async def test_a_redirect_port_that_another_program_has_is_refused(begin, family):
    host = "127.0.0.1" if family == socket.AF_INET else "::1"
    with contextlib.ExitStack() as stack:
        try:
            taken = stack.enter_context(socket.create_server((host, 0), family=family))
        except OSError:  # This machine has no IPv6, so localhost is 127.0.0.1 alone.
            assert (await begin(web=True, redirect_uri="http://localhost"))["ok"]
            return
        redirect = f"http://localhost:{taken.getsockname()[1]}/"
        error = (await begin(web=True, redirect_uri=redirect))["error"]
    assert error["code"] == "unavailable" and "--redirect-uri" in error["hint"]


@pytest.mark.parametrize(
    ("field", "key", "value", "says"),
    [
        ("redirect_uri", None, "http://example.com/cb", "on this machine"),
        ("redirect_uri", None, "https://localhost/cb", "plain http"),
        ("redirect_uri", None, "http://localhost/cb?x=1", "query"),
        ("redirect_uri", None, "http://localhost:99999/", "port"),
        ("resource", None, "graph", "a URI, or false"),
        ("params", None, {"client_secret": "hunter2"}, "client_secret cannot be set"),
        ("params", None, {"redirect_uri": "https://evil.test"}, "redirect_uri cannot be set"),
        ("client_secret_from", "client_secret", "hunter2", "source"),
        ("client_assertion_from", "client_assertion", "hunter2", "source"),
    ],
)
async def test_a_bad_value_is_refused_as_a_flag_and_in_a_file(
    local, home, provider, begin, field, key, value, says
):
    as_flag = (await begin(**{field: value}))["error"]
    oauth = {"issuer": provider.url, "client_id": "c", key or field: value}
    home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": {"oauth": oauth}}}}))
    in_file = await local.error("get", server="prod")
    assert (as_flag["code"], in_file["code"]) == ("usage", "bad_config") and provider.requests == []
    for error in (as_flag, in_file):
        assert says in error["message"] + error["hint"] and "hunter2" not in str(error)


@pytest.mark.parametrize(
    ("listed", "first"),
    [(None, "c:s3cret+%2B%2F%3A%25"), (["client_secret_post", "client_secret_basic"], SECRET)],
)
async def test_a_secret_goes_where_the_provider_takes_it(
    local, home, provider, sign_in, listed, first
):
    provider.answers[DISCOVERY] = [
        provider.metadata(token_endpoint_auth_methods_supported=listed)
    ] * 3
    await sign_in(client_secret=SECRET)
    local.clock.jumped += 3601
    assert (
        await local.token("prod") == "access-2"
        and (await local.ok("erase", server="prod"))["revoked"]
    )
    assert secrets_seen(provider) == [first] * 4 and home.holders("s3cret") == []


@pytest.mark.parametrize(
    "proof", [{"client_secret": "mine"}, {"client_secret_from": "file:secret"}]
)
@pytest.mark.parametrize("change", ["issuer", "client_id"])
async def test_a_secret_never_follows_a_login_to_another_issuer_or_client(
    local, home, provider, sign_in, proof, change
):
    write(home.cwd / "secret", "mine\n")
    await sign_in(**proof)
    await sign_in()
    assert len(secrets_seen(provider)) == 4
    with ScriptedProvider() as other:
        provider.requests.clear()
        assert (await sign_in(**{change: other.url if change == "issuer" else "d"}))["ok"]
        local.clock.jumped += 3601
        assert await local.token("prod") in ("access-2", "access-4")
        assert secrets_seen(other) == [] and "client_secret" not in await block(local)
    # The old issuer gets it once more, with the revocation of the old sign-in.
    assert secrets_seen(provider) == (["c:mine"] if change == "issuer" else [])


async def test_a_source_is_not_sent_to_the_issuer_of_an_older_sign_in(
    local, home, provider, sign_in, other
):
    await sign_in()
    oauth = {"issuer": other.url, "client_id": "c", "client_secret": {"env": "S"}}
    write(home.path / "credd.yaml", json.dumps({"servers": {"prod": {"auth": {"oauth": oauth}}}}))
    assert (await local.ok("erase", server="prod", env={"S": "the other's"}))["revoked"]
    assert secrets_seen(provider) == []


def test_a_server_cannot_choose_who_gets_a_secret(home, provider, upstream):
    upstream.script = lambda _: (
        200,
        {"resource": upstream.url, "authorization_servers": [provider.url]},
    )
    login = ("login", "work", "--url", upstream.url, "--client-id", "c")
    for flags in (
        ["--client-secret"],
        ["--client-secret-from=env:S"],
        ["--grant=client_credentials"],
        ["--provider=google"],
    ):
        assert "--issuer" in home.error(*login, *flags, input="mine\n", env={"S": "mine"})["hint"]
    assert provider.requests == []


def test_a_secret_is_asked_for_unseen_and_is_no_argument(home, provider, store):
    login = ("login", "work", "--url", URL, "--issuer", provider.url, "--client-id", "c")
    for mistake in (["--client-secret", "hunter2"], ["--client-secret=hunter2"]):
        error = home.error(*login, *mistake)
        assert error["code"] == "usage" and "hunter2" not in str(error)
    provider.answers["/token"] = [provider.tokens(expires_in=0)]
    terminal = Terminal(home, "omnigraph-cred", *login, "--client-secret")
    terminal.answer(f"Client secret for {provider.url}: ", "hunter2\n")
    assert terminal.finish() == 0 and "hunter2" not in terminal.screen
    assert home.token("work") == "access-2" and secrets_seen(provider) == ["c:hunter2"] * 3
    assert home.holders("hunter2") == (["credentials"] if store == "file" else [])


def test_a_source_stays_as_written_and_is_read_with_the_callers_variables(home, provider):
    source = "{command: [sh, -c, 'echo $FROM_CALLER']}  # mine"
    oauth = f"issuer: {provider.url}\n        client_id: c\n        client_secret: {source}\n"
    config = home.config(
        f"servers:\n  work:\n    url: {URL}\n    auth:\n      oauth:\n        {oauth}"
    )
    provider.answers["/token"] = [provider.tokens(expires_in=0)]
    home.ok("login", "work", "--scope", "a", env={"FROM_CALLER": "one"})
    assert source in config.read_text() and "scopes: [a]" in config.read_text()
    assert home.token("work", env={"FROM_CALLER": "two"}) == "access-2"
    assert secrets_seen(provider) == ["c:one", "c:one", "c:two"]


async def test_an_error_that_quotes_the_secret_does_not_pass_it_on(provider, begin):
    def quoting():
        seen = provider.requests[-1]
        said = f"{seen.headers.get('authorization')} {seen.body.decode()[-40:]} {SECRET}"
        return 400, {"error": "invalid_request", "error_description": said.replace("client_", "")}

    for listed in (None, ["client_secret_post"]):
        provider.answers = {
            "/device": [quoting],
            DISCOVERY: [provider.metadata(token_endpoint_auth_methods_supported=listed)],
        }
        message = (await begin(client_secret=SECRET))["error"]["message"]
        assert message.count("…") == 2 and "s3cret" not in message


@pytest.mark.parametrize(
    ("description", "named", "advised"),
    [
        ("Unknown scope: b.", "the scope b", "--scope openid --scope a"),
        ("no", "one of the scopes openid, a, b", "each with --scope"),
    ],
)
async def test_a_refused_scope_is_named(provider, begin, description, named, advised):
    provider.answers["/device"] = [
        (400, {"error": "invalid_scope", "error_description": description})
    ]
    error = (await begin(scopes=["openid", "a", "b"]))["error"]
    assert named in error["message"] and error["hint"].endswith(advised)


async def test_a_sign_in_without_a_refresh_token_says_so(provider, sign_in):
    assert "no refresh token" not in str((await sign_in())["warnings"])
    assert "no refresh token" in str(
        (await sign_in(provider.tokens(refresh_token=None)))["warnings"]
    )


async def test_a_refresh_asks_for_no_scope(local, provider, sign_in):
    await sign_in(provider.tokens(scope="a extra"), scopes=["a", "b"])
    local.clock.jumped += 3601
    assert await local.token("prod") == "access-2"
    assert "scope" not in provider.forms("/token")[1]


@pytest.mark.parametrize("row", [name for name in ROWS if name != "entra"])
async def test_a_sign_in_that_0_1_0_stored_refreshes_as_it_did(local, home, provider, row):
    """Whatever row its provider has now, it keeps its kind of token, and sends no scope."""
    sample = (ROOT / "tests" / "formats" / "1" / "home" / "credentials").read_text()
    section = "[sso]" + sample.split("[sso]")[1].split("\n[")[0]
    fields = dict(line.split(" = ") for line in section.strip().splitlines()[1:])
    write(home.credentials, section.replace(fields["issuer"], provider.url))
    oauth = {"issuer": provider.url, "client_id": fields["client_id"], "provider": row}
    oauth |= {"scopes": ["a"], "audience": URL}
    home.config(
        json.dumps({"servers": {"sso": {"url": fields["endpoint"], "auth": {"oauth": oauth}}}})
    )
    assert await local.token("sso", rejected=fields["token"]) == "access-1"
    sent = {"refresh_token": fields["refresh_token"], "client_id": fields["client_id"]}
    assert provider.forms("/token") == [sent | {"grant_type": "refresh_token", "resource": URL}]


@pytest.mark.parametrize(
    "error",
    [
        "invalid_request",
        "interaction_required",
        "consent_required",
        "invalid_client",
        "invalid_grant",
    ],
)
async def test_a_refused_refresh_asks_for_a_login_once_and_only_invalid_grant_erases(
    local, home, provider, sign_in, error
):
    await sign_in(provider.tokens(), (400, {"error": error, "error_description": "why\r\n[x]"}))
    local.clock.jumped += 3601
    for _ in range(3):
        refused = await local.error("get", server="prod")
        assert refused["code"] == "login_required" and f"({error}: why)" in refused["message"]
        local.restart()
    assert ("--client-secret" in refused["hint"]) == (error == "invalid_client")
    (row,) = (await local.ok("status"))["servers"]
    assert (row["state"], row["message"], row["renews"]) == (
        "login_required",
        refused["message"],
        False,
    )
    assert len(provider.forms("/token")) == 2
    is_kept = error != "invalid_grant"
    assert ("refresh-1" in home.credentials.read_text()) == is_kept
    local.clock.jumped += 61
    assert await local.token("prod") == ("access-2" if is_kept else "!login_required")
    assert ((await local.ok("status"))["servers"][0]["state"] == "ok") == is_kept


@pytest.mark.parametrize(
    "answer",
    [
        (400, b"<html>Bad Request</html>"),
        (401, b""),
        (403, {"error": "Forbidden", "status": 403}),
        (200, b"<html>Sign in to the guest network</html>"),
        (302, b""),
        (404, {"error": "not_found"}),
        (408, {"error": "timeout"}),
        (403, {"error": "forbidden"}),
        (500, {"error": "invalid_grant"}),
        (400, {"error": "temporarily_unavailable"}),
    ],
)
async def test_an_answer_that_is_no_oauth_refusal_is_an_outage(local, provider, sign_in, answer):
    await sign_in(provider.tokens(), answer)
    local.clock.jumped += 3601
    assert await local.token("prod") == "!unavailable"
    assert (await local.ok("status"))["servers"][0]["state"] == "ok"
    assert await local.token("prod") == "access-2"


async def test_a_refresh_without_the_id_token_keeps_the_rotated_token_and_is_not_repeated(
    local, home, provider, sign_in
):
    assert "--send access_token" in (await sign_in(send="id_token"))["error"]["hint"]
    await sign_in(provider.tokens(id_token=id_token(exp=local.clock.wall() + 120)), send="id_token")
    local.clock.jumped += 121
    assert [await local.token("prod") for _ in range(3)] == ["!login_required"] * 3
    assert len(provider.forms("/token")) == 3 and "refresh-3" in home.credentials.read_text()


async def test_changing_send_in_the_config_brings_the_other_token(local, home, provider, sign_in):
    token = id_token()
    await sign_in(provider.tokens(), provider.tokens(id_token=token))
    own = home.path / "credd.yaml"
    own.write_text(own.read_text().replace("client_id: c", "client_id: c\n        send: id_token"))
    assert [await local.token("prod") for _ in range(2)] == [token] * 2


@pytest.mark.parametrize(
    ("before", "after", "is_revoked"),
    [
        ({"sub": "1", "email": "ada@example.com"}, {"sub": "1"}, False),
        ({"sub": "1"}, {"sub": "2"}, True),
        ({"sub": "1", "email": "a@x"}, {"sub": "2", "email": "a@x"}, True),
        (None, {"sub": "2"}, False),
    ],
    ids=["the same person", "another", "another of that name", "not known"],
)
async def test_a_new_sign_in_revokes_only_another_subjects(
    local, provider, sign_in, before, after, is_revoked
):
    for claims in (before, after):
        await sign_in(provider.tokens(id_token=claims and id_token(**claims)))
    assert [form["token"] for form in provider.forms("/revoke")] == ["refresh-1"] * is_revoked
    assert await local.token("prod") == "access-2"


async def test_a_revocation_that_fails_does_not_fail_the_new_sign_in(local, provider, sign_in):
    await sign_in()
    provider.answers["/revoke"] = [(503, b"")]
    with ScriptedProvider() as other:
        reply = await sign_in(issuer=other.url)
    assert "was not revoked" in str(reply["warnings"]) and await local.token("prod") == "access-1"


@pytest.mark.parametrize("first_has_id_token", [True, False])
async def test_two_kinds_of_sub_are_not_taken_for_two_people(provider, sign_in, first_has_id_token):
    """At Okta an access token's is the login, and an ID token's an id."""
    for has_id_token in (first_has_id_token, not first_has_id_token):
        other = id_token(sub="00u1") if has_id_token else None
        await sign_in(provider.tokens(access_token=id_token(sub="ada@x"), id_token=other))
    assert provider.forms("/revoke") == []
    await sign_in(provider.tokens(access_token=id_token(sub="bob@x")))
    assert len(provider.forms("/revoke")) == 1


async def test_one_callers_stale_secret_shuts_no_other_out(local, home, provider, sign_in):
    home.env["S"] = "right"
    await sign_in(
        provider.tokens(), *[(401, {"error": "invalid_client"})] * 2, client_secret_from="env:S"
    )
    local.clock.jumped += 3560
    assert [await local.token("prod", env={"S": "stale"}) for _ in range(3)] == [
        "!login_required"
    ] * 3
    assert len(provider.forms("/token")) == 3 and await local.token("prod") == "access-2"


async def test_a_poll_that_is_refused_in_other_words_than_oauths_ends_the_sign_in(sign_in):
    error = (await sign_in((401, {"error": "Unauthorized", "error_description": "not you"})))[
        "error"
    ]
    assert error["code"] == "remote_error" and "Unauthorized: not you" in error["message"]


async def test_a_key_is_dropped_only_for_another_issuer_and_never_unsaid(local, provider, sign_in):
    await sign_in(params={"a": "b"})
    await sign_in(issuer=provider.url + "/")
    assert (await block(local))["params"] == {"a": "b"}
    with ScriptedProvider() as other:
        assert "block of 'prod': params" in str((await sign_in(issuer=other.url))["warnings"])


async def test_status_knows_of_a_token_that_is_not_there_to_send(local, home, provider, sign_in):
    await sign_in(provider.tokens(refresh_token=None))
    own = home.path / "credd.yaml"
    own.write_text(own.read_text().replace("client_id: c", "client_id: c\n        send: id_token"))
    assert "no id_token to send" in (await local.ok("status"))["servers"][0]["message"]


async def test_an_agent_cannot_add_a_command_to_the_config(home, begin):
    reply = await begin(client_secret_from="command:touch ran", env={"OMNIGRAPH_AGENT_MODE": "1"})
    assert reply["error"]["code"] == "untrusted" and not (home.path / "ran").exists()
