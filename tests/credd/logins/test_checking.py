"""`login` and `status --check` try a token at its server."""

import json

import pytest

from omnigraph_credd.config import presets
from omnigraph_credd.core.endpoint import read_url
from tests.support.gate import Gate, serve_kb
from tests.support.home import free_port, write
from tests.support.newer_install import https_server
from tests.support.providers import ScriptedProvider
from tests.support.terminal import Terminal, converse


def test_at_a_terminal_a_wrong_token_does_not_replace_the_good_one(home, server):
    home.login(token="good", url=server.url)
    status, screen = converse(home, "login", "prod", answers=[("Token: ", "marked\n")])
    assert status == 8 and "your earlier login is kept" in screen
    assert "Logged in" not in screen and "marked" not in screen
    assert home.token("prod") == "good"
    assert [(seen.method, seen.path, seen.token) for seen in server.requests] == [
        ("GET", "/graphs", "marked")
    ]
    assert home.json("audit")["records"][-2]["outcome"] == "remote_error"


def test_a_refused_first_login_declares_nothing(home, server):
    error = home.error("login", "prod", "--url", server.url, "--check", input="bad\n")
    assert (error["code"], error["exit"]) == ("remote_error", 8)
    assert "nothing was stored" in error["message"]
    assert home.json("server", "list")["servers"] == []


def test_a_script_or_no_check_stores_a_token_untried(home, server):
    assert home.login(token="bad", url=server.url).returncode == 0
    assert converse(home, "login", "prod", "--no-check", answers=[("Token: ", "worse\n")])[0] == 0
    assert home.token("prod") == "worse" and server.requests == []


def test_a_pipe_at_a_terminal_counts_as_a_script(home, server):
    home.login(token="good", url=server.url)
    terminal = Terminal(home, "sh", "-c", "echo bad | omnigraph-cred login prdo")
    assert terminal.finish() == 0 and "[Y/n]" not in terminal.screen
    assert server.requests == []


def test_a_server_that_cannot_be_reached_gets_a_warning_and_no_question(home):
    url = f"http://127.0.0.1:{free_port()}"
    status, screen = converse(home, "login", "prod", "--url", url, answers=[("Token: ", "T\n")])
    assert status == 0 and "the token could not be tried" in screen and "?" not in screen
    assert home.token("prod") == "T"


@pytest.mark.parametrize(
    ("answer", "is_accepted"),
    [
        ((200, {"graphs": []}), True),
        ((403, {"error": "policy denied", "code": "forbidden"}), True),
        ((400, {"error": "one header is required", "code": "api_contract_mismatch"}), True),
        ((200, b"<html>Sign in</html>"), False),
        ((403, {"message": "Forbidden"}), False),
        ((404, b""), False),
        ((502, b""), False),
        ((302, b"", {"location": "/elsewhere"}), False),
    ],
)
async def test_only_an_answer_of_omnigraphs_own_counts_as_acceptance(
    local, upstream, answer, is_accepted
):
    upstream.script = lambda _: answer
    reply = await local.ok("try_token", server="prod", url=upstream.url, token="T")
    assert reply["accepted"] is is_accepted and bool(reply["warnings"]) is not is_accepted
    assert "/elsewhere" not in [seen.path for seen in upstream.requests]


async def test_a_server_with_no_list_of_graphs_is_tried_on_another_route(local, upstream):
    upstream.token = "good"
    upstream.script = lambda seen: (404, b"") if seen.path == "/graphs" else None
    error = await local.error("try_token", server="prod", url=upstream.url, token="bad")
    assert error["code"] == "remote_error"


async def test_the_token_for_one_graphs_url_stays_under_that_url(local, server):
    await local.ok("try_token", server="kb", url=f"{server.url}/graphs/kb", token="good")
    assert [seen.path for seen in server.requests] == ["/graphs/kb/branches"]


def test_a_gate_of_any_contract_tells_a_good_token_from_a_bad_one(home, server):
    serve_kb(home, ada="read")
    gate = Gate(home, server.url)
    login = ("login", "gate", "--url", gate.url, "--check")
    assert "could not be tried" not in home.cred(*login, input="token-of-ada\n").stderr
    assert home.error(*login, input="bad\n")["exit"] == 8


def test_the_servers_own_ca_file_counts(home):
    with https_server(home, token="good") as server:
        home.config(json.dumps({"servers": {"prod": {"url": server.url, "ca_file": "ca.pem"}}}))
        assert home.error("login", "prod", "--check", input="bad\n")["exit"] == 8


def test_status_check_tries_each_and_exits_as_the_first_failure(home, server, other):
    home.login("a", "good", server.url)
    home.login("b", "bad", server.url)
    home.login("c", "T", f"http://127.0.0.1:{free_port()}")
    home.login("d", "T", other.url)
    home.ok("logout", "d")
    assert home.cred("status").returncode == 0 and server.requests == []

    done = home.cred("status", "--check")
    states = {line.split()[0]: line.split(None, 4)[4] for line in done.stdout.splitlines()}
    assert [states[name].split(",")[0] for name in "abcd"] == [
        *("accepted", "refused", "could not be tried", "no token")
    ]
    assert done.returncode == 8 and "omnigraph-cred login b" in done.stderr
    rows = json.loads(home.cred("status", "--check", "--json").stdout)["servers"]
    assert [row["check"] and row["check"]["ok"] for row in rows] == [True, False, False, None]
    exits = [home.cred("status", name, "--check").returncode for name in "abcd"]
    assert exits == [0, 8, 7, 3] and other.requests == []


def test_status_check_tries_the_credential_that_would_be_sent(home, server):
    home.login(token="good", url=server.url)
    error = home.error("status", "--check", env={"OMNIGRAPH_TOKEN_PROD": "bad"})
    assert error["hint"] == "correct OMNIGRAPH_TOKEN_PROD"


def test_status_check_sends_nothing_to_a_projects_server(home, server):
    write(home.credentials, "[theirs]\ntoken = good\n")
    home.project(json.dumps({"servers": {"theirs": {"url": server.url}}}))
    assert home.error("status", "--check")["message"] == "there is no credential to try"
    assert home.error("status", "theirs", "--check")["code"] == "untrusted"
    assert server.requests == []


def test_status_check_refreshes_a_sign_in_that_the_server_refuses(home, server):
    server.token = "access-2"
    with ScriptedProvider() as provider:
        home.ok("login", "prod", "--url", server.url, "--issuer", provider.url, "--client-id", "c")
        assert "accepted" in home.ok("status", "--check")
    assert [seen.token for seen in server.requests] == ["access-1", "access-2"]


def test_status_check_tries_a_default_that_is_only_a_url(home, server):
    assert home.error("status", "--check")["message"] == "there is no credential to try"
    ci = {"OMNIGRAPH_SERVER": server.url}
    assert "accepted" in home.ok("status", "--check", env=ci | {"OMNIGRAPH_BEARER_TOKEN": "good"})
    for token, status in (("bad", 8), ("", 3)):
        done = home.cred("status", "--check", "--json", env=ci | {"OMNIGRAPH_BEARER_TOKEN": token})
        assert done.returncode == status
        assert "OMNIGRAPH_BEARER_TOKEN" in json.loads(done.stdout)["default_check"]["error"]["hint"]


def test_a_models_key_is_not_tried_as_a_graph_servers_token(home, server, other):
    write(home.path / "credd.yaml", "presets: {claude: {keys: {ANTHROPIC_API_KEY: {login: work}}}}")
    other.token = "another"
    done = home.login("work", "key", other.url, "--check")
    assert done.returncode == 0 and "stored without being tried" in done.stderr
    home.login("openai", "good", server.url)
    rows = home.json("status", "--check")["servers"]
    assert [row["check"] and row["check"]["ok"] for row in rows] == [True, None]
    assert other.requests == []


def test_nor_is_one_for_a_makers_own_api():
    assert presets.is_of_model("any", read_url("https://api.openai.com/v1"), {})
    assert not presets.is_of_model("openai", read_url("https://graph.example.com"), {})
