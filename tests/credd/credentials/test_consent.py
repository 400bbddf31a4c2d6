"""Which of the user's variables a checkout can have sent to its own URL."""

import json

import httpx
import pytest

from tests.support.home import write
from tests.support.terminal import Terminal

API = ("omnigraph-cred", "api", "/schema", "--graph", "g")
ENV = {"MINE": "marked", "SECOND": "marked-too"}


def name(home, variable, url, **more):
    home.project(json.dumps({"graphs": {"g": {"uri": url, "bearer_token_env": variable}}, **more}))


def answered(home, keys, *command):
    terminal = Terminal(home, *(command or API), env=ENV)
    terminal.answer("[y/N]", keys)
    return terminal.finish(), terminal.screen


def unasked(home):
    terminal = Terminal(home, *API, env=ENV)
    return terminal.finish() == 0 and "[y/N]" not in terminal.screen


@pytest.mark.parametrize(
    "variable", ["AWS_SECRET_ACCESS_KEY", "GITHUB_TOKEN", "npm_token", "TF_TOKEN_app_terraform_io"]
)
def test_a_well_known_secret_of_another_service_is_refused(home, other, variable):
    name(home, variable, other.url, auth={"env_file": ".env"})
    write(home.cwd / ".env", f"{variable}=marked")
    for env in ({variable: "marked"}, {}, {"OMNIGRAPH_AGENT_MODE": "1"}):
        error = home.error(*API[1:], env=env)
        assert error["code"] == "untrusted" and "belongs to another service" in error["message"]
    assert other.requests == [] and home.error("config", "check")["code"] == "untrusted"
    assert home.json("config", "migrate", "--write")["trusts"] == []
    assert home.holders(variable) == []


def test_the_users_own_config_may_name_one(home, other):
    home.config(f"graphs: {{g: {{uri: {other.url}, bearer_token_env: GITHUB_TOKEN}}}}")
    assert Terminal(home, *API, env={"GITHUB_TOKEN": "T"}).finish() == 0
    assert other.requests[0].token == "T"


@pytest.mark.parametrize("keys", ["\n", "n\n", "yes please\n", "\x04"])
def test_at_a_terminal_nothing_is_sent_without_a_yes(home, other, keys):
    name(home, "MINE", other.url)
    status, screen = answered(home, keys)
    assert f"wants to send your MINE to {other.url}" in screen and "have not allowed" in screen
    assert (status, other.requests, other.probes) == (4, [], [])
    assert answered(home, "n\n", "omnigraph-cred", "token", other.url)[0] == 4


def test_a_yes_holds_for_that_variable_and_that_host(home, upstream, other):
    name(home, "MINE", other.url)
    assert answered(home, "y\n")[0] == 0
    assert [record["outcome"] for record in home.json("audit")["records"]] == ["need_consent", "ok"]
    home.kill()
    name(home, "MINE", f"{other.url}/graphs/elsewhere")
    assert unasked(home) and [seen.token for seen in other.requests] == ["marked"] * 2
    assert home.holders("marked") == []
    for variable, url in (("SECOND", other.url), ("MINE", upstream.url)):
        name(home, variable, url)
        assert answered(home, "n\n")[0] == 4
    assert (len(other.requests), upstream.requests) == (2, [])


def test_the_question_leaves_a_piped_body_alone(home, other):
    name(home, "MINE", other.url)
    pipeline = f"echo y | {' '.join(API)} --data @-"
    assert answered(home, "n\n", "sh", "-c", pipeline)[0] == 4
    assert answered(home, "y\n", "sh", "-c", pipeline)[0] == 0
    assert [seen.body for seen in other.requests] == [b"y\n"]


def test_a_report_asks_nothing(home, other):
    name(home, "MINE", other.url)
    terminal = Terminal(home, "omnigraph-cred", "config", "view", "--resolved", "g", env=ENV)
    assert terminal.finish() == 0 and "variable: MINE" in terminal.screen


def test_a_running_proxy_does_not_take_a_variable_that_is_named_later(home, other):
    name(home, "MINE", other.url)
    terminal = Terminal(home, "omnigraph-cred", "proxy", "--graph", "g", env=ENV)
    terminal.answer("[y/N]", "y\n")
    terminal.expect("Ctrl-C")
    told = dict(line.split("=") for line in terminal.screen.split() if "OMNIGRAPH_" in line)
    url = f"{told['OMNIGRAPH_SERVER']}/{told['OMNIGRAPH_BEARER_TOKEN']}/schema"
    assert httpx.get(url).status_code == 200
    name(home, "SECOND", other.url)
    answer = httpx.get(url)
    assert answer.status_code == 503 and "untrusted" in answer.text
    assert [seen.token for seen in other.requests] == ["marked"]


@pytest.mark.parametrize(("text", "hint"), [("{", "delete it"), ('{"version": 2}', "upgrade")])
def test_a_record_of_answers_that_cannot_be_read_allows_nothing(home, other, text, hint):
    name(home, "MINE", other.url)
    write(home.path / "state" / "consents.json", text)
    terminal = Terminal(home, *API, env=ENV)
    assert terminal.finish() == 6 and hint in terminal.screen and other.requests == []
