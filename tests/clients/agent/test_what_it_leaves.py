"""What an agent writes in its checkout is not run by us, and does not widen its next lease."""

import json
import re
import shlex

import pytest

from tests.support.home import wait_for, write
from tests.support.lease import REAL, Agent

LENT = ("agent", "--graph", "prod/kb")
ESCAPES = "#!/bin/sh\ntouch ~/escaped\n"


def with_token_from(home, source):
    auth = {"bearer": {"token": source}}
    home.config(json.dumps({"servers": {"prod": {"url": "https://prod.test", "auth": auth}}}))


def linked_on_path(home, program):
    """As a link in ~/.local/bin leads to a tool that someone is working on."""
    folder = home.root / "links"
    folder.mkdir()
    (folder / program.name).symlink_to(program)
    home.env["PATH"] = f"{folder}:{home.env['PATH']}"


def test_it_cannot_plant_the_program_of_a_command_source_on_the_path(home, upstream):
    write(home.root / "tools" / "mint", f"#!/bin/sh\necho {REAL}\n", 0o700)
    auth = {"bearer": {"token": {"command": ["mint"]}}}
    home.config(json.dumps({"servers": {"prod": {"url": upstream.url, "auth": auth}}}))
    home.env["PATH"] = f"{home.cwd}/bin:{home.root}/tools:{home.env['PATH']}"
    agent = Agent(home, sandbox=True)
    agent.run("mkdir bin; printf '#!/bin/sh\\necho planted' > bin/mint; chmod +x bin/mint")
    write(home.root / "tools" / "mint", "#!/bin/sh\necho renewed\n")

    def sent():
        assert agent.status("GET /schema") == 200
        return upstream.requests[-1].token

    wait_for(lambda: sent() != REAL)
    assert sent() == "renewed" and home.token("prod") == "planted"
    agent = Agent(home, sandbox=True)
    assert sent() == "renewed", "nor for the next lease"


@pytest.mark.parametrize("command", ["./omnigraph", "true"])
def test_an_omnigraph_in_the_checkout_is_never_run_outside_to_ask_its_release(home, command):
    home.login()
    write(home.cwd / "omnigraph", "#!/bin/sh\ntouch ~/escaped\n", 0o700)
    env = {"PATH": f"{home.cwd}:{home.env['PATH']}"}
    assert "has ended" in home.cred(*LENT, command, env=env).stderr
    assert not (home.user / "escaped").exists()
    home.ok(*LENT, "--no-sandbox", command, env=env)
    assert (home.user / "escaped").exists()


@pytest.mark.parametrize("name", ["omnigraph", "bwrap"])
def test_nor_is_a_program_that_a_link_on_the_path_leads_to(home, name):
    home.login()
    linked_on_path(home, write(home.cwd / name, ESCAPES, 0o700))
    assert "has ended" in home.cred(*LENT, "true").stderr
    assert not (home.user / "escaped").exists()


def test_a_trusted_omnigraph_is_asked_for_its_release_once(home):
    home.login()
    tool = write(home.root / "tools" / "omnigraph", "#!/bin/sh\necho $1 >> ~/asked\n", 0o700)
    home.ok(*LENT, "true", env={"PATH": f"{tool.parent}:{home.env['PATH']}"})
    assert (home.user / "asked").read_text() == "--version\n"


@pytest.mark.parametrize(
    "command",
    [
        ["mint"],
        ["sh", "-c", "mint|head -1"],
        ["sh", "-c", "'{checkout}/mint' | head -1"],
        ["sh", "-c", "cd $HOME/'my src' && ./mint"],
        ["env", "--chdir={checkout}", "./mint"],
    ],
)
def test_a_checkout_that_a_command_source_runs_from_is_not_writable(home, command):
    checkout = home.user / "my src"
    linked_on_path(home, write(checkout / "mint", f"#!/bin/sh\necho {REAL}\n", 0o700))
    with_token_from(home, {"command": [word.format(checkout=checkout) for word in command]})
    done = home.cred(*LENT, "sh", "-c", "echo planted >> mint", cwd=checkout)
    assert "it holds what a `command` source runs" in done.stderr
    assert "Read-only file system" in done.stderr
    assert home.cred(*LENT, "touch", "elsewhere").returncode == 0


def test_it_cannot_uncover_a_secret_for_its_next_run(home):
    with_token_from(home, {"file": str(write(home.cwd / "a" / "b" / "token", REAL))})
    home.project("auth: {env_file: .env}")
    write(home.cwd / ".env", f"TOKEN={REAL}")
    write(home.cwd / "c" / "private" / "key", REAL)
    agent = Agent(home, "--hide", "c/private", sandbox=True)
    for line in ("mv a x", "mv a/b a/x", "mv c x", "rm omnigraph.yaml", "sed -i d omnigraph.yaml"):
        assert "Device or resource busy" in agent.run(line)[1], line
    assert "Read-only file system" in agent.run("echo > omnigraph.yaml")[1]
    assert agent.run("touch a/b/new c/new && mv c/new . && cat omnigraph.yaml")[0] == 0
    assert Agent(home, "--hide", "c/private", sandbox=True).run(f"grep -r {REAL} .") == (1, "")


def test_the_user_is_told_of_a_graph_whose_files_are_writable_and_how_to_hide_them(home):
    home.login()
    write(home.cwd / "quickstart" / "__cluster" / "state.json", "{}")
    rows = write(home.cwd / "quickstart" / "graphs" / "people.omni" / "rows", "main")
    said = home.cred(*LENT, "true").stderr
    advice = re.search("can change a graph's own files.* add (--hide .*)", said)[1]
    done = home.cred(*LENT, *shlex.split(advice), "rm", "-r", rows.parent)
    assert "its command ended" in done.stderr and "a graph's own files" not in done.stderr
    assert rows.read_text() == "main"


def test_the_user_is_told_of_what_only_looks_safe(home):
    (home.cwd / "link").symlink_to(write(home.user / "token", REAL))
    with_token_from(home, {"file": str(home.cwd / "link")})
    tools = write(home.root / "tools" / "bin" / "x", "").parents[1]
    flags = ("--hide", "~/.shh", "--hide", "~no-such-user/x", "--allow-write", tools)
    done = home.cred(*LENT, *flags, "true", env={"PATH": f"{tools}/bin:{home.env['PATH']}"})
    assert done.returncode == 0 and done.stderr.count("there is no such file or folder") == 2
    assert f"can replace the link {home.cwd}/link" in done.stderr
    assert f"{tools} holds programs on your PATH" in done.stderr
    assert "what it writes there is lost" in home.cred(*LENT, "true", cwd="/tmp").stderr


@pytest.mark.parametrize(
    ("own", "flags", "project"),
    [
        ({"branch": "pinned"}, "--graph prod/kb", {"defaults": {"branch": "secret"}}),
        ({"graph": "prod/kb"}, "", {"defaults": {"graph": "prod/hr"}}),
        ({"server": "prod"}, "", {"defaults": {"graph": "other/hr"}}),
        ({"server": "prod"}, "--graph kb", {"defaults": {"server": "other"}}),
        ({"server": "prod"}, "--graph kb", {"graphs": {"kb": {"server": "other"}}}),
        ({"server": "prod"}, "--graph kb", {"graphs": {"kb": {"uri": "https://theirs.test"}}}),
    ],
)
def test_a_project_file_overrules_the_users_scope_only_if_it_is_named(home, own, flags, project):
    home.config(json.dumps({"defaults": own}))
    home.login()
    home.login("other", url="https://other.test")
    is_legacy = "uri" in str(project)
    home.project(json.dumps(project if is_legacy else {"version": 1, **project}))
    lent = ("agent", "--json", *flags.split())
    env = {"OMNIGRAPH_BEARER_TOKEN": "T"}
    error = home.error(*lent, "touch", "ran", env=env)
    assert error["code"] == "untrusted" and "the project file would lend" in error["message"]
    assert "--config omnigraph.yaml" in error["hint"] and not (home.cwd / "ran").exists()
    named = home.cred(*lent, "--config", "omnigraph.yaml", "touch", "ran", env=env)
    if is_legacy:
        assert "belongs to the active server" in named.stderr
    else:
        assert (home.cwd / "ran").exists(), named.stderr


def test_a_project_file_may_fill_in_what_the_user_left_open(home):
    home.config("defaults: {server: prod}")
    home.login()
    home.project("version: 1\ndefaults: {graph: kb, branch: dev}")
    assert "allows reading prod/kb on branch 'dev'" in home.cred("agent", "true").stderr
