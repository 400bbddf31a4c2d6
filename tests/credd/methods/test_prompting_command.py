"""A `command` source with `terminal` and `timeout`."""

import json

import pytest

from omnigraph_cred import _connection
from tests.support.home import URL, is_alive, wait_for, write
from tests.support.providers import ScriptedProvider
from tests.support.terminal import converse

MFA = 'set -e; printf "Code: " >/dev/tty; read code </dev/tty; echo "in $PWD" >&2; echo "minted-$code"'


def source(home, script, **keys):
    token = {"command": ["sh", "-c", script], **keys}
    home.config(
        json.dumps({"servers": {"prod": {"url": URL, "auth": {"bearer": {"token": token}}}}})
    )


def test_it_prompts_at_the_callers_terminal_once_for_as_long_as_it_is_cached(home):
    source(home, MFA, terminal=True, cache="5m")
    assert converse(home, "status")[0] == 0
    status, screen = converse(home, "token", "prod", answers=[("Code: ", "123\n")])
    assert (status, screen) == (0, f"Code: 123\nin {home.path}\nminted-123\n")
    assert home.token("prod") == "minted-123" and home.holders("minted-123") == []
    home.ok("lock")
    assert "at a terminal" in home.error("token", "prod")["hint"]


def test_without_that_key_or_for_an_agent_it_has_no_terminal(home):
    script = "echo leak >&2; (: </dev/tty) 2>&- && echo terminal || echo none"
    source(home, script)
    assert converse(home, "token", "prod") == (0, "none\n")
    source(home, script, terminal=True)
    assert converse(home, "token", "prod") == (0, "leak\nterminal\n")
    _, screen = converse(home, "token", "prod", env={"OMNIGRAPH_AGENT_MODE": "1"})
    assert json.loads(screen)["token"] == "none"


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("echo SECRET; exit 3", "sh exited with status 3"),
        ("echo SECRET; echo $$ > pid; stty -echo; exec sleep 600", "sh did not finish within 2 s"),
        ("echo $$ > pid; exec yes SECRET", "sh printed more than 256 KiB"),
    ],
)
def test_a_failure_at_the_terminal_is_told_and_nothing_is_left_running(home, script, words):
    source(home, script, terminal=True, timeout="2s" if "sleep" in script else "1m")
    status, screen = converse(home, "token", "prod")
    assert status == 7 and words in screen and "SECRET" not in screen
    for path in home.path.glob("pid"):
        assert not is_alive(int(path.read_text()))


def test_what_it_leaves_running_on_purpose_is_not_waited_for(home):
    lingers = "(until [ -e done ]; do sleep 0.1; done; rm done) </dev/null 2>&- &"
    source(home, f"trap '' HUP; {lingers} echo T", terminal=True)
    assert converse(home, "token", "prod") == (0, "T\n")
    done = write(home.path / "done", "")
    wait_for(lambda: not done.exists())


def test_a_clients_secret_is_asked_for_only_when_a_token_has_to_be_fetched(home):
    with ScriptedProvider() as provider:
        oauth = {"issuer": provider.url, "client_id": "c", "grant": "client_credentials"}
        oauth["client_secret"] = {"command": ["sh", "-c", MFA], "terminal": True}
        home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": {"oauth": oauth}}}}))
        assert converse(home, "token", "prod", answers=[("Code: ", "1\n")])[1].endswith(
            "access-1\n"
        )
        assert converse(home, "token", "prod") == (0, "access-1\n")


def test_a_caller_waits_for_as_long_as_the_source_may_take(home, monkeypatch):
    source(home, "sleep 7; echo approved", timeout="2m")
    home.start()
    monkeypatch.setattr(_connection, "_REPLY_SECONDS", 6)
    monkeypatch.setattr(_connection, "DIALOG_SECONDS", 0)
    assert _connection.Connection(pytest.fail).call("get", server="prod")["credential"]["token"]
    source(home, "echo approved", timeout="2m")
    assert "Waiting up to 120 s for sh." in home.cred("token", "prod").stderr
    source(home, "sleep 600", timeout="0.2s")
    assert "did not finish within 0.2 s" in home.error("token", "prod")["message"]


@pytest.mark.parametrize(
    ("token", "words"),
    [
        ({"env": "T", "terminal": True}, "only a command"),
        ({"command": ["a"], "timeout": "1h"}, "10m"),
    ],
)
def test_a_key_that_cannot_hold_is_refused(home, token, words):
    home.config(
        json.dumps({"servers": {"prod": {"url": URL, "auth": {"bearer": {"token": token}}}}})
    )
    assert words in home.error("token", "prod")["message"]
