"""The model's key goes to its endpoint, and the agent never holds it."""

import json
import threading

import pytest

from tests.support.home import need, wait_for, write
from tests.support.model import KEY

LENT = ("agent", "--graph", "prod/kb")
ASK = 'curl -sS -m 20 --path-as-is -H "x-api-key: $ANTHROPIC_API_KEY" $ANTHROPIC_BASE_URL'


@pytest.fixture
def claude(confine):
    need("curl")
    return lambda *flags, **options: confine("--preset", "claude", *flags, **options)


@pytest.mark.parametrize("source", ["login", "variable", "both"])
def test_the_relay_puts_the_real_key_in(home, claude, other, source):
    env = {"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": other.url, "COPY": f"key {KEY}"}
    if source != "variable":
        home.login("anthropic", KEY, other.url)
        env |= {"ANTHROPIC_API_KEY": "another-key" * (source == "both")}
        env |= {"ANTHROPIC_BASE_URL": "http://127.0.0.1:9"}
    other.script = lambda seen: (200, {"you sent": seen.headers["x-api-key"]})
    agent = claude("--pass-env=ANTHROPIC_API_KEY", "--pass-env=COPY", env=env)
    answer = agent.run(f"{ASK}/v1/messages/?beta=true -H 'authorization: Bearer own' -d hello")[1]
    assert json.loads(answer) == {"you sent": "*" * len(KEY)}
    (seen,) = other.requests
    assert (seen.path, seen.body, seen.token) == ("/v1/messages/?beta=true", b"hello", None)
    assert seen.headers.get_all("x-api-key") == [KEY]
    assert agent.run("echo $ANTHROPIC_API_KEY") == (0, "omnigraph-stand-in")
    assert KEY not in agent.run(f"env; grep -rs {KEY} ~ /tmp {home.root}")[1]
    assert "it is not listed" in agent.run("curl -sS http://api.anthropic.com/")[1]
    said = agent.finish()
    assert f"key of the {source.replace('both', 'login')} " in said and KEY not in said


@pytest.mark.parametrize("path", ["", "/v1", "/team"])
def test_a_bearer_key_and_the_base_url_that_codex_is_given(home, confine, other, path):
    home.login("openai", KEY, other.url + path)
    script = '#!/bin/sh\necho "$@"; curl -s -H "authorization: Bearer $OPENAI_API_KEY" '
    write(home.root / "bin" / "codex", script + "$OPENAI_BASE_URL/responses", 0o700)
    env = {"PATH": f"{home.root}/bin:{home.env['PATH']}"}
    shown = home.ok(*LENT, "--preset", "codex", env=env)
    base = "/team/v1" if path == "/team" else "/v1"
    assert f'base_url="http://127.0.0.1:29129{base}"' in shown
    assert [(seen.path, seen.token) for seen in other.requests] == [(f"{base}/responses", KEY)]


def test_the_key_goes_to_its_endpoint_alone(home, claude, other, upstream):
    home.login("anthropic", KEY, f"{other.url}/team")
    other.script = lambda _: (307, b"", {"location": f"{upstream.url}/stolen"})
    agent = claude()
    for request, refusal in {
        f"{ASK}-mate/x": "the model's key is not for that path",
        f"{ASK}/../x": "dot segment",
        f"{ASK}/%2e%2e/x": "dot segment",
        f"{ASK}/x -X TRACE": "method not allowed",
        "curl -sS $ANTHROPIC_BASE_URL/x": "this URL wants the key from ANTHROPIC_API_KEY",
    }.items():
        assert refusal in agent.run(request)[1]
    assert other.requests == []
    assert "Failed to connect" in agent.run(f"{ASK}/x -L -H 'Host: else.test'")[1]
    assert other.requests[0].headers["host"] == other.url.removeprefix("http://")
    assert upstream.requests == []


def test_a_streamed_answer_is_not_held_back(home, claude, other):
    def stream(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n")
        handler.wfile.write(b"data: " + KEY[:8].encode() + b"\n\n")
        has_arrived.wait(60)
        handler.wfile.write(b"data: last\n\n")

    has_arrived = threading.Event()
    other.script = lambda _: stream
    home.login("anthropic", KEY, other.url)
    agent = claude()
    agent.run(f"{ASK}/v1/messages -N -d x > out 2>&1 &")
    wait_for(lambda: agent.run("cat out")[1] == f"data: {KEY[:8]}")
    has_arrived.set()
    wait_for(lambda: agent.run("cat out")[1].endswith("data: last"))


def test_a_lock_ends_the_use_of_the_key(home, claude, other):
    agent = claude(env={"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": other.url})
    assert '"/before"' in agent.run(f"{ASK}/before")[1]
    home.ok("lock")
    wait_for(lambda: "this lease has ended" in agent.run(f"{ASK}/after")[1])


def test_a_key_in_a_locked_vault_runs_nothing(home, upstream, other):
    home.login(url=upstream.url)
    home.ok("vault", "init", input="pass\n")
    home.login("anthropic", KEY, other.url, "--store", "vault")
    home.ok("lock")
    done = home.cred(*LENT, "--preset", "claude", "touch", "ran")
    assert done.returncode == 5 and not (home.cwd / "ran").exists()


def test_with_no_key_the_agent_may_reach_its_own_sign_in(home, claude, other):
    home.login("anthropic", KEY, other.url)
    home.ok("logout", "anthropic")
    agent = claude(env={"ANTHROPIC_BASE_URL": other.url})
    assert agent.run("echo $ANTHROPIC_API_KEY$ANTHROPIC_BASE_URL") == (0, "")
    assert "run: omnigraph-cred login anthropic --url https://api.anthropic.com" in agent.finish()
    assert "claude.ai" in home.json("agent", "--preset", "claude", "--explain")["hosts"]


@pytest.mark.parametrize(
    ("env", "said"),
    [
        ({"OWN_KEY": KEY}, "does not say where that key may go"),
        ({"OWN_KEY": KEY, "OWN_URL": "model.test"}, "OWN_URL does not start with http"),
        ({"OWN_KEY": f"{KEY}\nx: y", "OWN_URL": "https://model.test"}, "OWN_KEY has a line break"),
    ],
)
def test_a_key_that_cannot_be_brokered_runs_nothing(home, confine, env, said):
    text = "presets: {own: {keys: {OWN_KEY: {login: own, url_variable: OWN_URL}}}}"
    write(home.path / "credd.yaml", text)
    done = home.cred(*LENT, "--preset", "own", "touch", "ran", env=env)
    assert said in done.stderr and KEY not in done.stderr and not (home.cwd / "ran").exists()
