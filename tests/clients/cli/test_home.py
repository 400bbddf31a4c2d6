"""The home in a dotfiles repository, `quickstart` without OmniGraph, `uninstall`, man pages."""

import json

import pytest

from scripts import man_pages
from tests.support.home import ROOT, URL, need, write
from tests.support.newer_install import install_newer_cli, install_version
from tests.support.providers import ScriptedProvider
from tests.support.terminal import converse

HOST = {"protocol": "https", "host": "git.test"}


def git(home, *arguments):
    done = home.run("git", *arguments, cwd=home.user)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def dotfiles_findings(home):
    findings = json.loads(home.cred("doctor", "--json").stdout)["findings"]
    return [each["message"] for each in findings if each["check"] == "dotfiles"]


def test_a_dotfiles_repository_takes_the_config_and_nothing_else(home):
    git(home, "init", "-q")
    home.login()
    home.ok("vault", "init", input="pass\n")
    home.login("sealed", "S", "https://sealed.test")
    home.ok("use", "prod")
    home.ok("setup", "omnigraph")
    write(home.path / "credentials~", "an editor's backup")
    write(home.path / ".env.omni", "TOKEN=T")
    git(home, "add", "-A")
    assert git(home, "ls-files") == [".omnigraph/.gitignore", ".omnigraph/config.yaml"]
    assert dotfiles_findings(home) == []


def test_the_users_own_gitignore_stays_and_doctor_says_what_it_lets_through(home):
    git(home, "init", "-q")
    own = write(home.path / ".gitignore", "state/\n")
    home.login()
    assert own.read_text() == "state/\n"
    (finding,) = dotfiles_findings(home)
    assert f"{home.credentials}, or would" in finding


@pytest.mark.parametrize("template", ["people", "memory", "tasks"])
def test_quickstart_writes_a_graphs_files_and_prints_the_remaining_steps(home, template):
    result = home.json("quickstart", "my graph", "--template", template)
    folder = home.cwd / "my graph"
    assert {"schema.pg", "data.jsonl", f"queries/{template}.gq", "AGENTS.md"} < set(result["files"])
    assert all("GRAPH_ID" not in (folder / name).read_text() for name in result["files"])
    for policy in ("policy.yaml", "server.policy.yaml"):
        home.ok("policy", "check", folder / policy, program="omnigraph-gate")
    assert result["url"] is None and result["steps"][0] == "cd 'my graph'"
    assert home.json("server", "list")["servers"] == []


def test_quickstart_runs_no_release_that_was_never_run(home):
    write(install_version(home, "0.17.1").with_name("omnigraph-server"), "#!/bin/sh\n", 0o700)
    said = home.ok("quickstart")
    assert "Your release is omnigraph 0.17.1" in said and "omnigraph cluster apply" in said
    assert home.ok("quickstart", "--stop") == "The server is not running.\n"


def test_quickstart_writes_over_nothing(home):
    mine = write(home.cwd / "AGENTS.md", "mine")
    assert "AGENTS.md already exists" in home.error("quickstart", ".")["message"]
    assert list(home.cwd.iterdir()) == [mine]
    mine.rename(home.cwd / "server.log")
    assert "server.log already exists" in home.error("quickstart", ".")["message"]
    write(home.cwd / "z" / "cluster.yaml", "{a: 2020-13-45}")
    assert "cluster.yaml already exists" in home.error("quickstart", "z")["message"]
    home.ok("quickstart")
    schema = write(home.cwd / "quickstart" / "schema.pg", "edited")
    assert home.json("quickstart")["files"] == [] and schema.read_text() == "edited"
    assert "already has the graph" in home.error("quickstart", "--template", "tasks")["message"]


def test_quickstart_signals_no_process_that_is_not_its_server(home):
    bystander = home.spawn("sleep", "600", start_new_session=True)
    record = {"version": 1, "pid": bystander.pid, "url": "http://127.0.0.1:1"}
    write(home.path / "state" / "quickstart.json", json.dumps(record))
    assert home.json("quickstart", "--stop") == {"stopped": False} and bystander.poll() is None


def test_uninstall_undoes_every_setup_and_says_where_the_secrets_are(home, keychain):
    home.login()
    home.login("plain", "F", "https://plain.test", "--store", "file")
    git(home, "config", "--global", "credential.helper", "cache")
    config = (home.path / "config.yaml").read_text()
    for what in ("git", "omnigraph", "systemd", "autostart", "launchd"):
        home.ok("setup", what)
    said = home.ok("uninstall")
    assert "Kept in the keychain: prod." in said and "Kept in the credentials file: plain." in said
    assert home.pid is None and (home.path / "config.yaml").read_text() == config
    assert git(home, "config", "--global", "--get-all", "credential.helper") == ["cache"]
    left = [
        path for path in home.user.rglob("*") if path.is_file() and home.path not in path.parents
    ]
    assert left == [home.user / ".gitconfig"]
    assert home.json("uninstall")["undone"] == ["daemon"]
    assert home.token("prod") == "T"


def test_uninstall_leaves_alone_a_config_that_never_had_the_helper_and_makes_no_home(home):
    install_version(home, "0.8.0")
    target = {"kind": "server", "endpoint": "http://127.0.0.1:1", "auth": {"provider": "anonymous"}}
    text = json.dumps({"version": 1, "targets": {"open": target}})
    path = home.config(text)
    home.ok("uninstall")
    assert path.read_text() == text
    home.ok("uninstall", env={"OMNIGRAPH_HOME": home.root / "none"})
    assert not (home.root / "none").exists()


def test_uninstall_undoes_a_conversion_in_which_no_server_became_a_target(home):
    home.login(url="http://127.0.0.1:1")
    config = (home.path / "config.yaml").read_text()
    home.ok("setup", "omnigraph")
    home.ok("uninstall")
    assert (home.path / "config.yaml").read_text() == config


def test_a_step_that_fails_stops_no_other(home):
    install_newer_cli(home)
    home.ok("setup", "git")
    home.ok("setup", "autostart")
    home.config("targets: [")
    done = home.cred("uninstall")
    assert done.returncode == 6 and "error: omnigraph: " in done.stderr
    assert "git no longer" in done.stdout and "autostart" in done.stdout and home.pid is None
    assert "pipx uninstall" not in done.stdout


def test_erase_asks_first_and_then_leaves_no_secret_in_any_store(home, keychain):
    with ScriptedProvider() as provider:
        home.ok("login", "work", "--url", URL, "--issuer", provider.url, "--client-id", "c")
        home.git("store", **HOST, username="me", password="marked")
        home.login("plain", "marked", "https://plain.test", "--store", "file")
        home.ok("vault", "init", input="pass\n")
        home.login("sealed", "marked", "https://sealed.test")
        home.ok("lock")
        assert home.error("uninstall", "--erase")["hint"] == "add --yes"
        assert converse(home, "uninstall", "--erase", answers=[("[y/N]", "n\n")])[0] == 2
        assert home.error("uninstall", "--erase", "--yes")["code"] == "locked"
        assert home.token("plain") == "marked"
        answers = [("[y/N]", "y\n"), ("Passphrase: ", "pass\n")]
        status, screen = converse(home, "uninstall", "--erase", answers=answers)
        assert status == 0 and "No secret is stored." in screen
        assert provider.forms("/revoke")[0]["token"] == "refresh-1"
    assert keychain.items("omnigraph:work") == keychain.items("omnigraph:git/https/git.test") == 0
    assert home.holders("marked") == []


def test_the_man_pages_are_those_of_todays_commands(home):
    shipped = {path.name: path.read_text() for path in man_pages.FOLDER.iterdir()}
    # In a process of its own, since click keeps the help option of a command's first use.
    script = "import json, scripts.man_pages as m; print(json.dumps(m.pages()))"
    assert shipped == json.loads(home.run("python", "-c", script, cwd=ROOT).stdout), (
        "run: make docs"
    )
    assert "\\-\\-with\\-token" in shipped["omnigraph-cred-login.1"]


def test_groff_finds_no_fault_in_a_man_page(home):
    need("groff")
    done = home.run("groff", "-man", "-ww", "-z", "-Tutf8", *sorted(man_pages.FOLDER.iterdir()))
    assert (done.returncode, done.stderr) == (0, "")
