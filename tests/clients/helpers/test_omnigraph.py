"""`omnigraph-cred helper`, called as `omnigraph` 0.14 and later call it."""

import datetime
import json

import pytest

from tests.support.home import URL, write
from tests.support.newer_install import https_server, install_newer_cli
from tests.support.providers import ScriptedProvider


def request(endpoint=f"{URL}/", **changes):
    fields = {"version": 1, "purpose": "data", "endpoint": endpoint, "interactive": False}
    return json.dumps(fields | changes) + "\n"


def ask(home, *name, line=None, **options):
    """The token, or the exit status and the code that was audited."""
    done = home.cred("helper", *name, input=request() if line is None else line, **options)
    if done.returncode == 0:
        return json.loads(done.stdout)["credential"]["token"]
    record = home.call("audit", limit=1)["records"][0]
    assert done.stdout == "" and record["op"] == "helper" and record["message"] in done.stderr
    return done.returncode, record["outcome"]


def helper_findings(home):
    found = json.loads(home.cred("doctor", "--json").stdout)["findings"]
    return [(each["message"], each["fix"]) for each in found if each["check"] == "helper"]


def test_one_login_serves_the_cli_with_a_token_that_is_in_no_file(home, keychain):
    install_newer_cli(home)
    with https_server(home, token="marked") as server:
        home.env["SSL_CERT_FILE"] = home.path / "ca.pem"
        home.login(token="marked", url=server.url)
        home.ok("daemon", "stop")  # The helper has to start it, and still close both its streams.
        done = home.run("omnigraph", "mutate", "add_person", "--target", "prod", "--graph", "kb")
        assert "affected_nodes" in done.stdout, done.stderr
        assert [seen.token for seen in server.ran] == ["marked"] and home.holders("marked") == []


def test_the_reply_has_nothing_else_in_it(home):
    home.login()
    for env in (None, {"OMNIGRAPH_AGENT_MODE": "1"}):
        assert home.ok("helper", input=request(later_field=1), env=env) == (
            '{"version":1,"credential":{"type":"bearer","token":"T"}}\n'
        )


def test_two_names_for_one_url_are_two_accounts(home):
    home.login("reader", "R")
    home.login("admin", "A")
    assert [ask(home, "reader"), ask(home, "admin"), ask(home)] == ["R", "A", (4, "ambiguous")]


@pytest.mark.parametrize(
    "endpoint",
    [
        f"{URL}/",
        f"{URL}/mine/../",
        f"{URL}/mineral/",
        f"{URL}.evil.test/mine/",
        f"{URL}/mine/inner/",
    ],
)
def test_a_name_gives_nothing_for_an_endpoint_outside_that_server(home, endpoint):
    home.login(url=f"{URL}/mine")
    home.login("inner", "I", f"{URL}/mine/inner")
    assert ask(home, "prod", line=request(endpoint)) == (4, "endpoint_mismatch")
    assert ask(home, "prod", line=request(f"{URL}/mine/below/")) == "T"


def test_an_undeclared_endpoint_gets_nothing_and_no_project_file_is_read(home):
    home.project(f"graphs: {{g: {{uri: {URL}}}}}\nservers: {{prod: {{url: {URL}}}}}")
    home.env["OMNIGRAPH_BEARER_TOKEN"] = "B"
    assert ask(home) == ask(home, env={"OMNIGRAPH_SERVER": URL}) == (3, "no_credential")
    assert ask(home, "prod") == (3, "unknown_server")
    home.login()
    home.project("[broken")
    assert ask(home, env={"OMNIGRAPH_CONFIG": "absent.yaml"}) == "T"


@pytest.mark.parametrize(
    "line",
    [
        request(purpose="control"),
        request(version=2),
        request(version=True),
        request("file:///x"),
        "",
        "[]",
    ],
)
def test_a_request_that_is_not_for_data_is_refused(home, line):
    home.login()
    assert ask(home, line=line) == (2, "bad_request")


@pytest.mark.parametrize(
    "token", ["marked token", "marked=x", "marked:x", "marked" * 10920], ids=range(4)
)
def test_a_token_that_the_cli_would_refuse_is_explained_and_not_shown(home, token):
    home.login(token=token)
    assert ask(home) == (2, "bad_request")
    ((message, fix),) = helper_findings(home)
    assert "would refuse the token" in message and "marked" not in message + fix


@pytest.mark.parametrize(
    ("auth", "says"),
    [("{none: {}}", "anonymous"), ("{mtls: {cert: {file: k}, key: {file: k}}}", "--proxy")],
)
def test_a_server_with_no_token_says_what_to_do(home, auth, says):
    write(home.path / "k", "pem")
    home.config(f"servers: {{prod: {{url: {URL}, auth: {auth}}}}}")
    assert ask(home) == (3, "no_credential") and says in helper_findings(home)[0][1]


def test_doctor_shows_the_last_failure_until_its_fix_is_run(home):
    home.config(f"servers: {{prod: {{url: {URL}}}}}")
    home.login("other", url="https://other.test")
    assert ask(home, "prod") == (3, "no_credential")
    assert ask(home, line=request("https://other.test/")) == "T"
    ((message, fix),) = helper_findings(home)
    assert "no token for 'prod'" in message and fix == "run: omnigraph-cred login prod"
    home.login(url=None)
    assert helper_findings(home) == []


async def test_a_sign_in_has_its_expiry_and_is_refreshed(local, home):
    async def reply():
        return json.loads((await local.ok("helper", request=request().encode()))["reply"])

    with ScriptedProvider() as provider:
        begin = {"server": "prod", "url": URL, "issuer": provider.url, "client_id": "c"}
        await local.ok("sign_in_begin", **begin, store="file")
        await local.ok("sign_in_finish")
        expiry = datetime.datetime.fromisoformat((await reply())["expires_at"])
        assert (
            expiry.timestamp() == (await local.ok("get", server="prod"))["credential"]["expires_at"]
        )
        local.clock.jumped += 3601
        assert (await reply())["credential"]["token"] == "access-2"


def rename_as_omnigraph_does(home, old, new):
    """It knows nothing of what the helper's command says."""
    config = home.path / "config.yaml"
    config.write_text(config.read_text().replace(f"  {old}:\n", f"  {new}:\n"))
    return config


@pytest.mark.parametrize("first", ["helper", "token"])
def test_a_target_that_omnigraph_has_renamed_keeps_its_login(home, store, first):
    home.login()
    home.ok("setup", "omnigraph")
    home.ok("use", "prod")
    written = rename_as_omnigraph_does(home, "prod", "live").read_text()
    assert (ask(home, "prod") if first == "helper" else home.token("live")) == "T"
    (row,) = home.json("status")["servers"]
    assert (row["name"], row["source"]) == ("live", store)
    assert ask(home, "prod") == home.token() == "T"
    assert (home.path / "config.yaml").read_text() == written


@pytest.mark.parametrize("logs_in_again", [False, True])
def test_a_logout_of_the_renamed_target_leaves_it_no_login(home, logs_in_again):
    home.login(token="marked")
    home.ok("setup", "omnigraph")
    rename_as_omnigraph_does(home, "prod", "live")
    if logs_in_again:
        home.login("live", "new", None)
        assert ask(home, "prod") == "new"
    assert home.json("logout", "live")["erased"]
    assert ask(home, "prod") == (3, "no_credential") and home.holders("marked") == []


def test_a_renamed_target_keeps_its_sign_in(home):
    install_newer_cli(home)
    with ScriptedProvider() as provider:
        provider.answers["/token"] = [provider.tokens(expires_in=0)]
        home.ok("login", "prod", "--url", URL, "--issuer", provider.url, "--client-id", "c")
        rename_as_omnigraph_does(home, "prod", "live")
        assert ask(home, "prod") == home.token("live") == "access-2"
        assert [row["name"] for row in home.json("server", "list")["servers"]] == ["live"]
        assert home.json("logout", "live")["revoked"]
    assert ask(home, "prod")[1] in ("no_credential", "login_required")


@pytest.mark.parametrize("secret", ["bound", "unbound", "source"])
def test_the_old_names_secret_goes_to_no_other_endpoint_and_is_not_lost(home, secret):
    home.login(token="marked")
    home.ok("setup", "omnigraph")
    config = rename_as_omnigraph_does(home, "prod", "live")
    config.write_text(config.read_text().replace(URL, "https://other.test"))
    if secret == "unbound":
        write(home.credentials, "[prod]\ntoken = marked\n")
    elif secret == "source":
        auth = {"bearer": {"token": {"file": str(write(home.root / "token", "marked"))}}}
        write(home.path / "credd.yaml", json.dumps({"servers": {"prod": {"auth": auth}}}))
    assert ask(home, "prod", line=request("https://other.test/")) == (3, "no_credential")
    assert home.token("live") == "!no_credential"
    assert not home.json("logout", "live")["erased"]
    assert home.holders("marked") == ["credentials"]


@pytest.mark.parametrize("other", ["copy", "server"])
def test_a_login_that_may_be_anothers_is_not_taken_for_a_renamed_targets(home, other):
    helper = {"provider": "exec", "command": ["/bin/omnigraph-cred", "helper", "prod"]}
    targets = {"live": {"kind": "server", "endpoint": URL, "auth": helper}}
    if other == "copy":
        targets["copy"] = targets["live"] | {"endpoint": "https://other.test"}
    else:
        write(home.path / "credd.yaml", "version: 1\nservers: {prod: {url: 'https://other.test'}}")
    home.config(json.dumps({"version": 1, "targets": targets}))
    write(home.credentials, f"[prod]\ntoken = T\nendpoint = {URL}\n")
    assert home.token("live") == "!no_credential"
