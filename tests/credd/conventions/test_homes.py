"""Homes that are not plainly ours, and failures of the system."""

import errno
import fcntl
import json
import os
import pwd
import socket
import sys
import time

import pytest

from omnigraph_credd.conventions import owners
from omnigraph_credd.daemon import home_lock
from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError, as_told
from tests.support.home import ROOT, URL, wait_for, write

NOBODY, NO_ACCOUNT = 65534, 54321


@pytest.fixture
def as_root():
    if os.geteuid() != 0:
        pytest.skip("this needs root")


def snapshot(folder):
    return sorted(folder.rglob("*"))


@pytest.mark.parametrize("has_home", [True, False], ids=["later", "first"])
def test_under_sudo_nothing_of_roots_is_left_in_the_users_home(as_root, home, has_home):
    del home.env["OMNIGRAPH_HOME"]
    if not has_home:
        home.path.rmdir()
    for path in (home.user, *snapshot(home.user)):
        os.chown(path, NOBODY, -1)
    before = snapshot(home.user)
    commands = "token prod|login prod|daemon start|proxy prod|setup git|setup systemd|setup autostart|setup launchd"
    for command in commands.split("|"):
        error = home.error(*command.split())
        assert (
            error["code"] == "untrusted"
            and "nobody" in error["message"]
            and "sudo -H" in error["hint"]
        )
    assert "runs as root" in home.run("omnigraph-credd").stderr
    assert "runs as root" in home.run("git-credential-omnigraph", "get", input="host=x\n").stderr
    assert snapshot(home.user) == before
    # The way out works.
    own = {"OMNIGRAPH_HOME": home.root / "roots"}
    assert home.token("prod", env=own) == "!unknown_server"
    home.ok("daemon", "stop", env=own)


def test_root_in_a_ci_container_still_works_with_a_home_of_a_user_outside_it(as_root, home):
    del home.env["OMNIGRAPH_HOME"]
    home.path.rmdir()
    os.chown(home.user, NO_ACCOUNT, -1)
    assert home.error("status", env={"SUDO_UID": NO_ACCOUNT})["code"] == "untrusted"
    assert home.token("https://x.test", env={"OMNIGRAPH_BEARER_TOKEN": "T"}) == "T"


@pytest.mark.parametrize(
    ("roots", "says"),
    [
        ("run", "sudo chown -R 65534 {home}"),
        (".", "sudo chown -R 65534 {home}"),
        ("..", "belongs to root; run this as"),
    ],
)
def test_a_user_is_told_what_is_roots_and_how_to_get_it_back(
    as_root, home, monkeypatch, roots, says
):
    (home.path / "run").mkdir()
    for path in (home.user, *snapshot(home.user)):
        os.chown(path, NOBODY, -1)
    top = (home.path / roots).resolve()
    for path in (top, *snapshot(top)):
        os.chown(path, 0, -1)
    monkeypatch.setattr(os, "geteuid", lambda: NOBODY)
    assert says.format(home=home.path) in owners.ownership_hint(str(home.socket))
    assert owners.ownership_hint("/etc/shadow") is None


def test_with_no_home_at_all_none_is_made_up(monkeypatch):
    def no_account(uid):
        raise KeyError(uid)

    for name in ("HOME", "OMNIGRAPH_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", no_account)
    with pytest.raises(CredError, match="HOME is not set"):
        address.home_path()


@pytest.mark.parametrize(
    ("record", "says"),
    [
        ((ROOT / "tests" / "formats" / "2" / "credd.lock").read_text(), "on the host build-7"),
        ("", "on another host"),
    ],
    ids=["it says who it is", "release 0.1.0"],
)
def test_a_home_that_another_host_holds_is_refused_with_a_way_out(home, record, says):
    home.login()
    home.kill()
    with write(home.path / "credd.lock", record).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        error = home.error("token", "prod")
        assert error["code"] == "unavailable" and says in error["message"] and home.socket.exists()
        assert "another host" in home.cred("daemon", "stop").stderr
        advice = "export" + error["hint"].partition("export")[2]
        done = home.run("sh", "-ec", f"{advice}; omnigraph-cred status; omnigraph-cred daemon stop")
        assert done.returncode == 0, done.stderr
    assert home.token("prod") == "T"


def test_another_hosts_daemon_is_not_waited_for(home):
    """A daemon of this host that is stopping is, and each such wait is a choice of `_why_not`."""
    here = home_lock._Holder(1, socket.gethostname(), os.getpid(), bytes(home.socket))
    there = home_lock._Holder(1, "elsewhere", os.getpid(), bytes(home.socket))
    assert home_lock._why_not(here, home.path, home.socket, waited=1) is None
    assert "kill" in home_lock._why_not(here, home.path, home.socket, waited=9).hint
    assert "elsewhere" in home_lock._why_not(there, home.path, home.socket, waited=1).message


def test_a_daemon_on_another_socket_is_named(home):
    pid = home.start()
    assert json.loads((home.path / "credd.lock").read_text())["pid"] == pid
    error = home.error("status", env={"OMNIGRAPH_CREDD_SOCKET": home.root / "other"})
    assert error["hint"].endswith(f"OMNIGRAPH_CREDD_SOCKET={home.socket}")


def test_a_daemon_that_is_still_stopping_is_waited_for(home):
    holder = {"version": 1, "host": socket.gethostname(), "pid": os.getpid(), "socket": ""}
    with write(home.path / "credd.lock", json.dumps(holder)).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        client = home.spawn("omnigraph-cred", "status")
        wait_for((home.path / "state" / "daemon.log").exists)
        time.sleep(1)
    assert client.wait() == 0


@pytest.mark.parametrize(
    ("sabotage", "says"),
    [
        ("import fcntl; fcntl.flock = fail(OSError(37, 'No locks available'))", "turn on locking"),
        ("import os; os.chdir = fail(OSError(116, 'Stale file handle'))", "Stale file handle"),
        ("import gc; gc.freeze = fail(MemoryError())", "out of memory"),
    ],
)
def test_no_failure_of_the_system_at_the_start_is_called_a_bug(home, sabotage, says):
    program = f"""
def fail(error):
    def raising(*_):
        raise error
    return raising
from omnigraph_credd.daemon.lifecycle import run
{sabotage}
raise SystemExit(run(None))"""
    done = home.run(sys.executable, "-c", program)
    assert done.returncode == 7 and says in done.stderr and "report" not in done.stderr


@pytest.mark.parametrize(
    "error",
    [
        ExceptionGroup("", [OSError(errno.EIO, "Input/output error")]),
        RuntimeError("can't start new thread"),
        ModuleNotFoundError("gone", name="httpx"),
        MemoryError(),
    ],
    ids=repr,
)
async def test_nor_is_one_in_a_request(local, monkeypatch, error):
    async def fail():
        raise error

    monkeypatch.setattr(local.services.stores, "locations", fail)
    assert (await local.error("status"))["code"] == "unavailable"
    assert as_told(KeyError("a secret"), "it").code == "internal"


def test_root_in_a_container_still_works_with_a_mounted_home(as_root, home):
    home.config("servers: {prod: {url: https://graph.example.com}}")
    os.chown(home.path, NO_ACCOUNT, -1)
    assert home.token("prod", env={"OMNIGRAPH_TOKEN_PROD": "T"}) == "T"


def test_under_sudo_neither_the_users_socket_nor_a_home_that_root_made_there_is_used(as_root, home):
    os.chown(home.user, NOBODY, -1)
    users_socket = {
        "OMNIGRAPH_HOME": home.root / "roots",
        "OMNIGRAPH_CREDD_SOCKET": home.user / "s",
    }
    for env in (users_socket, {"SUDO_UID": NOBODY}):
        assert "runs as root" in home.error("status", env=env)["message"]
    assert snapshot(home.user) == [home.path]


# Gives the account another home, without a change to the machine's own /etc/passwd.
OTHER_ACCOUNT = """
import pwd
usual = pwd.getpwuid
pwd.getpwuid = lambda uid: pwd.struct_passwd([*usual(uid)[:5], {!r}, "/bin/sh"])
"""


@pytest.mark.parametrize("value", [None, ""], ids=["unset", "empty"])
def test_without_home_the_accounts_own_is_used(home, value):
    site = write(home.root / "site" / "sitecustomize.py", OTHER_ACCOUNT.format(str(home.user)))
    home.env |= {"HOME": value, "OMNIGRAPH_HOME": None, "PYTHONPATH": site.parent}
    library = "import omnigraph_cred; print(omnigraph_cred.Client().token('prod'))"
    home.ok("setup", "git")
    assert "omnigraph" in (home.user / ".gitconfig").read_text()
    write(
        home.path / "config.yaml",
        f"servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{file: ~/t}}}}}}}}}}",
    )
    write(home.user / "t", "T")
    assert home.run("python", "-c", library).stdout == "T\n" and home.pid
    assert home.git("get", protocol="https", host="graph.example.com")["password"] == "T"
    home.ok("uninstall")
