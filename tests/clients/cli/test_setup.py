import tempfile
from pathlib import Path

import pytest

from tests.support.home import BIN, ROOT, URL, Home, need, wait_for, write


def test_setup_git_can_be_repeated_and_undone_and_keeps_other_helpers(home):
    home.run("git", "config", "--global", "credential.helper", "cache")
    for _ in range(2):
        home.ok("setup", "git")
    listing = ("git", "config", "--global", "--get-all", "credential.helper")
    assert home.run(*listing).stdout == f"cache\n{BIN}/git-credential-omnigraph\n"
    for _ in range(2):
        home.ok("setup", "git", "--remove")
    assert home.run(*listing).stdout == "cache\n"


def test_setup_git_works_from_a_folder_with_spaces(home):
    folder = home.root / "my 'bin'"
    folder.mkdir()
    for name in ("omnigraph-cred", "git-credential-omnigraph"):
        (folder / name).symlink_to(BIN / name)
    home.login()
    home.ok("setup", "git", program=folder / "omnigraph-cred")
    assert "password=T" in home.run("git", "credential", "fill", input=f"url={URL}\n").stdout


@pytest.fixture
def odd_home():
    """With a space and a percent sign, and short enough for systemd."""
    with tempfile.TemporaryDirectory() as folder:
        home = Home(Path(folder), "og 100%h")
        yield home
        home.close()


def test_the_installed_units_pass_systemds_own_check(odd_home):
    need("systemd-analyze")
    home = odd_home
    result = home.json("setup", "systemd")
    assert result["active"] is False
    env = {"XDG_RUNTIME_DIR": home.root, "SYSTEMD_LOG_LEVEL": "debug"}
    dump = home.run("systemd-analyze", "--user", "verify", *result["files"], env=env).stdout
    assert (
        f"ListenStream: {home.socket}\n" in dump
        and f"Environment: OMNIGRAPH_HOME={home.path}\n" in dump
    )
    done = home.run(
        "systemd-analyze", "--user", "verify", *result["files"], env={"XDG_RUNTIME_DIR": home.root}
    )
    assert done.returncode == 0 and "omnigraph" not in done.stderr
    home.ok("setup", "systemd", "--remove")
    assert not any(Path(file).exists() for file in result["files"])


def test_setup_systemd_stops_a_running_daemon_before_it_starts_the_units(odd_home):
    home, calls = odd_home, odd_home.root / "calls"
    recorder = f'#!/bin/sh\ntest -S "{home.socket}" && s=up || s=down\necho "$s $2" >> {calls}\n'
    home.env["PATH"] = (
        f"{write(home.root / 'bin' / 'systemctl', recorder, 0o700).parent}:{home.env['PATH']}"
    )
    home.start()
    assert home.json("setup", "systemd")["active"]
    assert calls.read_text().splitlines() == [
        "up daemon-reload",
        "down enable",
        "down stop",
        "down start",
    ]
    assert home.json("setup", "systemd")["active"]
    home.ok("setup", "systemd", "--remove")
    assert calls.read_text().splitlines()[-2:] == ["down disable", "down daemon-reload"]


def test_the_gates_units_pass_systemds_own_check(home):
    need("systemd-analyze")
    units = [
        write(
            home.root / unit.name, unit.read_text().replace("/opt/omnigraph/bin", str(BIN)), 0o644
        )
        for unit in (ROOT / "systemd" / "system").iterdir()
    ]
    done = home.run("systemd-analyze", "verify", *units)
    assert len(units) == 2 and done.returncode == 0 and "omnigraph" not in done.stderr


def test_the_autostart_entry_takes_over_and_starts_the_daemon(odd_home):
    need("desktop-file-validate", "gio")
    home = odd_home
    old = home.start()
    for _ in range(2):
        (entry,) = home.json("setup", "autostart")["files"]
    assert home.pid not in (None, old)
    done = home.run("desktop-file-validate", entry)
    assert (done.returncode, done.stdout) == (0, "")
    home.kill()
    home.run("gio", "launch", entry, env={"OMNIGRAPH_HOME": None})
    assert wait_for(lambda: home.pid)
    home.ok("setup", "autostart", "--remove")
    assert not Path(entry).exists()
