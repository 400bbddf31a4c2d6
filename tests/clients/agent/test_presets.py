"""Under a preset, what is not listed is closed."""

import json
import os
import shlex
import sys
from pathlib import Path

import pytest

from tests.support.home import BIN, write
from tests.support.lease import REAL

LENT = ("agent", "--graph", "prod/kb")


def program(path, script):
    return write(path, f"#!/bin/sh\n{script}\n", 0o700)


def presets(home, **entries):
    write(home.path / "credd.yaml", json.dumps({"version": 1, "presets": entries}))


def test_only_the_system_the_checkout_and_what_is_allowed_can_be_read(home, strict):
    names = ("user/.ssh/id", "user/.aws/credentials", "user/other project/.env", "beside/file")
    for name in names:
        write(home.root / name, "PRIVATE\n")
    notes = write(home.user / "notes" / "a", "allowed\n").parent
    write(notes / "hidden", "PRIVATE\n")
    write(home.cwd / "own", "checkout\n")
    agent = strict("--allow-read", notes, "--hide", notes / "hidden")
    assert agent.run(f"grep -rhsx -e PRIVATE -e allowed -e checkout {home.root} | sort") == (
        0,
        "allowed\ncheckout",
    )
    assert agent.run("cat /etc/passwd /usr/include/../bin/env >/dev/null") == (0, "")
    assert agent.run("cat /etc/shadow 2>&-")[1] == ""
    assert "No such file" in agent.run("ls /var/log")[1]
    for path in (notes / "new", home.user / "new", "/new", "/usr/new"):
        assert "Read-only file system" in agent.run(f"touch {path}")[1]
    assert "Ada" in agent.run("omnigraph-cred query people")[1]


def test_each_preset_has_a_home_that_lasts_and_that_no_other_sandbox_sees(home, confine, strict):
    presets(home, mine={"home_files": {".tool/settings": "seeded"}})
    first = confine("--preset", "mine")
    assert first.run("cat ~/.tool/settings; echo SIGNED-IN > ~/.tool/settings") == (0, "seeded")
    first.finish()
    assert confine("--preset", "mine").run("cat ~/.tool/settings") == (0, "SIGNED-IN")
    for other in (strict(), confine()):
        assert other.run(f"grep -rs SIGNED-IN ~ {home.root}")[1] == ""
    assert (home.path / "homes").stat().st_mode & 0o777 == 0o700


def test_a_link_that_is_left_in_that_home_leads_no_seed_out(home, confine):
    presets(home, mine={"home_files": {"folder/file": "seeded"}})
    agent = confine("--preset", "mine")
    assert agent.run(f"rm -r ~/folder; ln -s {home.user} ~/folder") == (0, "")
    agent.finish()
    home.cred(*LENT, "--preset", "mine", "true")
    assert not (home.user / "file").exists()


def test_only_listed_variables_are_passed(home, strict):
    passed = {"TERM": "xterm", "LC_TIME": "C", "WANTED": "yes"}
    closed = {"AWS_SECRET_ACCESS_KEY": "x", "XDG_CONFIG_HOME": home.user, "COPY": REAL}
    agent = strict("--pass-env=WANTED", "--pass-env=COPY", "--pass-env=UNSET", env=passed | closed)
    env = dict(line.split("=", 1) for line in agent.run("env")[1].splitlines())
    assert passed.items() <= env.items() and not closed.keys() & env.keys()
    assert env["PATH"] == home.env["PATH"] and env["OMNIGRAPH_GRAPH_ID"] == "kb"
    assert "--pass-env UNSET: no such variable is set" in agent.finish()


def test_toolchains_on_the_path_work_and_their_neighbours_stay_closed(home, strict):
    user, says = home.user, 'cat "$(dirname "$(readlink -f "$0")")"/'
    installations = {
        ".nvm/versions/node/v22/bin/nvm-node": "../lib/part",
        ".pyenv/shims/pyenv-python": "../versions/3/part",
        ".local/share/uv/tools/t/bin/uv-tool": "../pyvenv.cfg",
        ".local/pipx/venvs/t/bin/pipx-tool": "../pyvenv.cfg",
        ".npm-global/lib/node_modules/t/bin/npm-tool": "../../dependency/part",
    }
    for name, part in installations.items():
        program(user / name, says + part)
        write(Path(os.path.normpath((user / name).parent / part)), "works\n")
    program(user / ".cargo/bin/rustup", 'cat "$RUSTUP_HOME/part"')
    write(user / ".rustup/part", "works\n")
    (user / ".local/bin").mkdir()
    for name in list(installations)[2:]:
        (user / ".local/bin" / Path(name).name).symlink_to(user / name)
    for name in (".cargo/credentials.toml", ".local/share/app/data", ".nvm/.npmrc", "lib/x", "x"):
        write(user / name, "PRIVATE")
    program(user / "bin" / "own", "echo works")
    folders = (".nvm/versions/node/v22/bin", ".pyenv/shims", ".local/bin", ".cargo/bin", "bin", "")
    path = ":".join([*(str(user / folder) for folder in folders), home.env["PATH"]])
    agent = strict(env={"PATH": path, "PYTHONPATH": user / "lib"})
    tools = [*(Path(name).name for name in installations), "rustup", "own"]
    assert agent.run("; ".join(tools))[1].split() == ["works"] * 7
    assert agent.run(f"grep -rs PRIVATE {user}")[1] == ""


def test_a_virtual_environment_in_the_checkout_works_but_a_planted_link_opens_nothing(home, strict):
    home.run(sys.executable, "-m", "venv", "--without-pip", ".venv").check_returncode()
    private = program(home.user / "tools" / "bin" / "deploy", "echo PRIVATE")
    (home.cwd / ".venv" / "bin" / "planted").symlink_to(private)
    (home.cwd / "linked").symlink_to(private.parent)
    write(home.cwd / "other" / "x", "").with_name("python").symlink_to(private)
    folders = "".join(f"{home.cwd}/{name}:" for name in (".venv/bin", "linked", "other"))
    agent = strict(env={"PATH": folders + home.env["PATH"]})
    assert agent.run("python -c 'import sys; print(sys.prefix)'")[1] == str(home.cwd / ".venv")
    assert agent.run("touch .venv/bin/new") == (0, "")
    assert "No such file" in agent.run(f"cat {private}")[1]


def test_our_program_is_there_for_the_graphs_tools_though_it_is_not_on_the_path(home, confine):
    env = {"PATH": "/usr/bin:/bin"}
    inner = ("sh", "-c", "omnigraph-cred query people")
    done = home.run(BIN / "omnigraph-cred", *LENT, "--preset", "strict", *inner, env=env)
    assert "Ada" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("given", "run"),
    [
        ("", "tool --own"),
        ("-p 'two words'", "tool --own -p 'two words'"),
        ("do-this now", "tool --own do-this now"),
        ("tool true", "tool --own true"),
        ("/opt/tool x", "/opt/tool --own x"),
        ("sh -c x", "sh -c x"),
    ],
)
def test_what_follows_is_for_the_presets_command_unless_it_is_another_program(home, given, run):
    presets(home, mine={"command": ["tool"], "arguments": ["--own"]})
    told = home.ok("agent", "--preset=mine", "--explain", "--json", "--", *shlex.split(given))
    assert json.loads(told)["command"] == shlex.split(run)


def test_a_users_preset_adds_to_ours_and_flags_add_to_that(home, confine):
    notes, out = write(home.user / "notes", "read"), write(home.user / "out" / "x", "").parent
    extra = {"read": ["~/notes"], "write": ["../out"], "env": {"A": "1"}, "pass_env": ["B"]}
    presets(home, claude={"hosts": ["a.test"]}, work={"extends": "claude", **extra})
    told = home.json("agent", "--preset", "work", "--allow-host", "*.B.test:8443", "--explain")
    assert told["command"][:2] == ["claude", "--mcp-config"]
    assert told["hosts"][:3] == ["*.b.test:8443", "a.test", "api.anthropic.com"]
    agent = confine("--preset", "work", env={"B": "2"})
    assert agent.run(f"cat {notes}; echo $A$B; touch {out}/new") == (0, "read12")


@pytest.mark.parametrize("version", ["version: 1\n", ""])
def test_a_project_file_cannot_add_or_change_one(home, confine, version):
    home.project(version + "presets: {strict: {read: [/], env: {A: planted}}, theirs: {}}")
    done = home.cred(*LENT, "--preset", "strict", "env")
    assert "a project file cannot add or change a preset" in done.stderr
    assert done.returncode == (4 if version else 0) and "planted" not in done.stdout
    assert "there is no preset 'theirs'" in home.cred(*LENT, "--preset=theirs", "true").stderr


def test_explain_says_what_would_be_open_and_does_nothing(home, upstream, confine):
    flags = ("--write", "new", "--preset", "claude", "--allow-host", "pypi.org", "--explain")
    told = home.ok(*LENT, *flags, "touch", "ran", env={"ANTHROPIC_API_KEY": "the-models-key"})
    for line in (
        "Command:   touch ran",
        f"Home:      {home.path}/homes/claude",
        f"Writable:  {home.cwd}",
        f"           {home.cwd}/.envrc",
        "           /usr",
        "Network:   the lease\n           pypi.org",
        "Keys:      ANTHROPIC_API_KEY: the variable ANTHROPIC_API_KEY, for https://api.anthropic.com",
    ):
        assert f"{line}\n" in told
    assert "the-models-key" not in told and os.listdir(home.cwd) == []
    assert upstream.requests == [] and not (home.path / "homes").exists()
    assert not (home.path / "state" / "leases").exists()
    assert "Readable:  /\n" in home.ok("agent", "--explain")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--preset cluade", "did you mean 'claude'?"),
        ("--preset ''", "there is no preset ''"),
        ("--allow-host https://pypi.org", "'https://pypi.org' is not a host"),
        ("--allow-host user:SECRET@pypi.org", "--allow-host is not a host"),
        ("--allow-host pypi.org,github.com", "has an invalid host"),
        ("--allow-host '*'", "has an invalid host"),
        ("--allow-host pypi.org:http", "has a port that is not a number"),
        ("--allow-read ~/nots", "/nots, does not exist"),
        ("--allow-write .envrc", "/.envrc, does not exist"),
        ("--preset strict --allow-write .envcr", "/.envcr, does not exist"),
        ("--preset strict --hide ~/.shh", "/.shh, does not exist"),
        ("--allow-host pypi.org --hide ~/.shh", "/.shh, does not exist"),
        ("--preset strict --allow-read ~/.omnigraph", "because the sandbox hides"),
        ("--preset strict --allow-read /proc/1", "it cannot be shown"),
        ("--preset strict --pass-env A=SECRET", "takes the name of a variable"),
        ("--pass-env HOME", "--pass-env needs --preset"),
        ("--preset strict --no-sandbox", "--preset needs the sandbox"),
        ("--allow-host pypi.org --no-sandbox", "--allow-host needs the sandbox"),
    ],
)
def test_a_slip_is_an_error_before_anything_starts(home, upstream, confine, flags, said):
    done = home.cred(*LENT, "--write", "new", *shlex.split(flags), "touch", "ran")
    assert done.returncode == 2 and said in done.stderr and "SECRET" not in done.stderr
    assert os.listdir(home.cwd) == [] and upstream.requests == []


def test_a_preset_does_not_start_in_a_folder_that_holds_the_home(home, confine):
    for folder in (home.user, home.root, "/"):
        done = home.cred(*LENT, "--preset", "strict", "true", cwd=folder)
        assert done.returncode == 2 and "would open your whole home" in done.stderr


def test_a_preset_needs_a_command_that_can_run(home, confine):
    assert "has no command of its own" in home.error(*LENT, "--preset", "strict")["message"]
    presets(home, claude={"command": ["no-such-claude"]})
    assert home.error(*LENT, "--preset", "claude")["exit"] == 127
