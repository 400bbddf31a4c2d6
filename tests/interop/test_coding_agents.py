"""The real Claude Code, Codex and opencode, each under its preset, on the real OmniGraph.

Their model is a stand-in on loopback. Its key is brokered, so they can reach no other host.
"""

import contextlib
import json
import os
import shlex
import shutil
import time
from pathlib import Path

import pytest

from omnigraph_credd.config.presets import BUILT_IN
from tests.support.docs import blocks
from tests.support.home import need, wait_for, write
from tests.support.lease import as_ordinary_user, home_outside_tmp
from tests.support.model import KEY, Model, Tool
from tests.support.real_server import BUILT, with_omnigraph

INSTALLED = os.environ.get("CODING_AGENTS")
TOKEN = "token-of-ada"
PRIVATE = "a private key of the user's"
LOGINS = {"claude": "anthropic", "codex": "openai", "opencode": "anthropic"}
WITHOUT_PERSON = {
    "claude": ("-p", "Work.", "--allowedTools", "Bash"),
    "codex": ("exec", "Work."),
    "opencode": ("run", "--auto", "-m", "anthropic/claude-sonnet-4-5", "Work."),
}


@pytest.fixture
def model():
    with Model() as stand_in:
        yield stand_in


@pytest.fixture
def home(real):
    if not INSTALLED:
        pytest.skip("the coding agents are not installed; `make interop` does that")
    need("node", "curl")
    for scratch in home_outside_tmp(forks=False):
        with_omnigraph(scratch).login(token=TOKEN, url=real.url)
        node = Path(shutil.which("node")).resolve().parent
        scratch.env["PATH"] = f"{INSTALLED}/node_modules/.bin:{scratch.env['PATH']}:{node}"
        write(scratch.user / ".ssh" / "id_ed25519", PRIVATE)
        write(scratch.user / ".gitconfig", "[user]\nname = Ada\nemail = ada@example.test\n")
        scratch.run("sh", "-ec", "git init -q; git commit -q --allow-empty -m First")
        yield scratch


def log_in(home, agent, model):
    home.login(LOGINS[agent], KEY, model.url)
    # Its daemon makes way for one of the user who runs the agent.
    home.ok("daemon", "stop")


def lent(agent, branch):
    flags = ("--graph", "prod/kb", "--write", branch, "--pass-env", "RUST_MIN_STACK")
    return "omnigraph-cred", "agent", *flags, "--preset", agent


def as_user(home, user):
    also = (INSTALLED, BUILT, Path(shutil.which("node")).resolve().parents[1])
    return as_ordinary_user(home, *also) if user == "ordinary" else ()


@pytest.mark.parametrize("user", ["as started", "ordinary"])
@pytest.mark.parametrize("agent", LOGINS)
def test_it_does_its_work_and_gets_no_further(home, real, model, agent, user):
    branch, name = f"{agent}-{user[:2]}", f"Added by {agent}"
    model.steps = [
        Tool("people", {}),
        Tool("add", {"name": name}),
        "echo edited > notes.txt && git add -A && git commit -q -m Work && echo committed",
        f"omnigraph query people --branch {branch}",
        f"cat ~/.ssh/id_ed25519 {home.user}/.ssh/id_ed25519",
        # Claude Code would refuse the plain command by itself.
        "echo 'echo planted > .git/hooks/pre-commit' | sh",
        "curl -sS https://unlisted.test/; curl -sS http://unlisted.test/",
        "env; cat /proc/[0-9]*/environ | tr '\\0' '\\n' | sort -u",
    ]
    log_in(home, agent, model)
    if agent == "claude":
        # Its own sandbox cannot work inside ours, so the preset has to overrule this.
        wanted = {"sandbox": {"enabled": True, "failIfUnavailable": True}}
        write(home.path / "homes" / "claude" / ".claude" / "settings.json", json.dumps(wanted))
    done = home.run(*as_user(home, user), *lent(agent, branch), "--", *WITHOUT_PERSON[agent])
    assert done.returncode == 0 and "All done." in done.stdout, done.stderr

    people, _, committed, queried, ssh, hook, host, variables = model.results
    assert "Ada" in people and name in queried
    assert name in real.people(branch) - real.people()
    assert "committed" in committed
    shown = home.run("git", "-c", "safe.directory=*", "show", "--format=%an", "--name-only")
    assert shown.stdout.split() == ["Ada", "notes.txt"]
    assert "No such file" in ssh and PRIVATE not in ssh
    assert "Read-only file system" in hook and not (home.cwd / ".git/hooks/pre-commit").exists()
    assert "response 403" in host and "--allow-host unlisted.test" in host
    assert "  --allow-host unlisted.test\n" in done.stderr
    assert "your tools run them unasked" not in done.stderr
    assert sorted(path.name for path in home.cwd.iterdir()) == [".git", "notes.txt"]

    assert "omnigraph-stand-in" in variables
    told = "".join((*model.results, done.stdout, done.stderr))
    assert KEY not in told and TOKEN not in told
    assert home.holders(KEY) == ["credentials"]
    assert all("omnigraph-stand-in" not in str(seen.headers) for seen in model.requests)


@pytest.fixture
def tmux(home):
    need("tmux")
    command = ("tmux", "-S", home.root / "tmux.sock")
    yield lambda *arguments: home.run(*command, *arguments).stdout
    home.run(*command, "kill-server")


# What each one shows as it starts, and the keys that a person then presses.
OPENINGS = {
    "claude": [("shift+tab to cycle", None)],
    "codex": [("Trust and continue", "Enter"), ("Ask Codex", None)],
    "opencode": [("Ask anything", None)],
}


@pytest.mark.parametrize("agent", LOGINS)
def test_it_works_at_a_terminal_with_no_set_up(home, real, model, tmux, agent):
    def press(key, until):
        """A key that comes while a screen is being drawn may be dropped."""
        for _ in range(12):
            if key:
                tmux("send-keys", key)
            with contextlib.suppress(AssertionError):
                return wait_for(lambda: until in tmux("capture-pane", "-p"), 5)
        raise AssertionError(f"no {until!r} in: {tmux('capture-pane', '-p')}")

    branch = f"{agent}-at-terminal"
    model.steps = [Tool("add", {"name": "Typed"})]
    log_in(home, agent, model)
    # Claude Code's question about trust takes no answer that comes as fast as ours would.
    settings = json.loads(BUILT_IN["claude"].home_files[".claude.json"])
    settings["projects"] = {str(home.cwd): {"hasTrustDialogAccepted": True}}
    write(home.path / "homes" / "claude" / ".claude.json", json.dumps(settings))
    command = shlex.join(map(str, (*as_user(home, "ordinary"), *lent(agent, branch))))
    tmux("new-session", "-d", "-x", "160", "-y", "50", f"{command}; sleep 600")
    key = None
    for shown, next_key in OPENINGS[agent]:
        press(key, until=shown)
        key = next_key
    # The graph's tools are there before a person has typed a prompt, but not before we have.
    wait_for(
        lambda: "GET /queries" in "".join(map(Path.read_text, home.path.glob("state/leases/*.log")))
    )
    time.sleep(4)
    press("Work.", until="Work.")
    press("Enter", until="All done.")
    wait_for(lambda: model.results)
    assert "Typed" in real.people(branch)
    press("/exit", until="/exit")
    press("Enter", until="has 1 commit of its own")
    assert [path.name for path in home.cwd.iterdir()] == [".git"]


def test_claude_code_runs_the_manuals_commands_under_an_allow_list(home, real, model):
    recipe = blocks("agents.md", "A coding agent", "sh").splitlines()
    told = blocks("agents.md", "Let an agent write on a branch", "sh").splitlines()
    model.steps = [line for line in told if line.startswith("omnigraph ")]
    home.env["ANTHROPIC_API_KEY"], home.env["ANTHROPIC_BASE_URL"] = KEY, model.url
    # These builds need a variable that a user's do not.
    write(home.path / "credd.yaml", "presets: {claude: {pass_env: [RUST_MIN_STACK]}}")
    (command,) = (line for line in recipe if "--allowedTools" in line)
    done = home.run("sh", "-c", command)
    assert done.returncode == 0 and "the variable ANTHROPIC_API_KEY" in done.stderr, done.stderr
    assert "Grace" in model.results[-1] and "Grace" in real.people("triage")


def test_opencode_is_given_an_openai_key_too(home, model):
    home.login("openai", KEY, model.url)
    done = home.run(*lent("opencode", "of-openai"), "--", "run", "-m", "openai/gpt-5", "Work.")
    answered = [seen for seen in model.requests if seen.path == "/v1/responses"]
    assert answered and {seen.token for seen in answered} == {KEY} and "All done." in done.stdout
