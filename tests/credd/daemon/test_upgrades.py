"""The install changes under a running daemon."""

import contextlib
import shutil
import subprocess

import pytest

from omnigraph_credd.daemon.ops import OPERATIONS
from omnigraph_credd.wire import VERSION
from tests.support.gate import PREFIX, Gate, serve_kb
from tests.support.home import ROOT, URL, is_alive, wait_for
from tests.support.providers import ScriptedProvider
from tests.support.tour import Tour

HOST = {"protocol": "https", "host": "git.test"}
RESTART = "run: omnigraph-cred daemon restart"


def install(home, name, version):
    """Copies the code, as an installer would, and returns the variables that select that copy."""
    folder = home.root / name
    for package in (ROOT / "omnigraph_credd", ROOT / "clients" / "omnigraph_cred"):
        shutil.rmtree(folder / package.name, ignore_errors=True)
        # A gate may start a daemon from the half-made copy, which then makes `__pycache__` first.
        shutil.copytree(package, folder / package.name, dirs_exist_ok=True)
    source = folder / "omnigraph_credd" / "wire" / "__init__.py"
    source.write_text(source.read_text().replace(VERSION, version))
    return {"PYTHONPATH": folder}


@pytest.fixture
def newer(home):
    home.login("prod", "T", URL, "--store", "file")
    return install(home, "newer", "0.10.0")


def running_version(home):
    return home.call("info")["version"]


@pytest.mark.parametrize(
    "version", [VERSION, "99.0.0", "0.0.1"], ids=["reinstall", "upgrade", "downgrade"]
)
def test_an_idle_daemon_whose_install_has_changed_is_replaced_without_a_word(home, version):
    home.env |= install(home, "install", VERSION)
    home.login()
    old = home.pid
    assert home.token("prod") == "T" and home.pid == old
    install(home, "install", version)
    done = home.cred("token", "prod")
    assert (done.stdout, done.stderr) == ("T\n", "")
    assert running_version(home) == version and not is_alive(old)


def test_a_newer_client_replaces_it_and_an_older_one_leaves_it(home, newer):
    clients = [home.spawn("omnigraph-cred", "token", "prod", env=newer) for _ in range(6)]
    assert [client.communicate() for client in clients] == [("T\n", "")] * 6
    assert home.token("prod", env=newer) == "T" and running_version(home) == "0.10.0"
    pid = home.pid
    done = home.cred("token", "prod")
    assert (done.stdout, done.stderr, home.pid) == ("T\n", "", pid)


@contextlib.contextmanager
def an_open_vault(home):
    home.ok("vault", "init", input="pass\n")
    yield
    home.ok("lock")


@contextlib.contextmanager
def a_timed_entry(home):
    home.git("store", "--timeout=900", **HOST, username="u", password="p")
    yield
    assert home.git("get", **HOST)["password"] == "p"
    home.git("erase", **HOST)


@contextlib.contextmanager
def holding(home, op, **fields):
    with home.raw() as raw:
        assert raw.call(op, **fields)["ok"]
        yield


def a_gate(home):
    return holding(home, "gate_open", env={PREFIX: "static"})


def a_lease(home):
    relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
    return holding(home, "lease_open", graph="prod/kb", **relay)


@contextlib.contextmanager
def a_sign_in(home):
    who = {"server": "work", "url": "https://work.test", "store": "file", "client_id": "c"}
    with ScriptedProvider() as provider, holding(home, "sign_in_begin", **who, issuer=provider.url):
        yield


@pytest.mark.parametrize(
    ("held", "says"),
    [
        (an_open_vault, "vault"),
        (a_timed_entry, "git"),
        (a_gate, "gate"),
        (a_lease, "lease"),
        (a_sign_in, "sign-in"),
    ],
)
def test_it_stays_while_that_would_lose_something_and_one_line_says_what_to_run(
    home, newer, held, says
):
    pid = home.pid
    with held(home):
        for command in ("token prod", "status", "daemon status"):
            done = home.cred(*command.split(), env=newer)
            (line,) = done.stderr.splitlines()
            assert done.returncode == 0 and says in line and line.endswith(RESTART)
        helper = home.run("git-credential-omnigraph", "get", input="host=x\n", env=newer)
        assert RESTART in helper.stderr and home.pid == pid
    wait_for(lambda: home.token("prod", env=newer) == "T" and running_version(home) == "0.10.0")


def test_it_stays_for_a_client_that_could_not_start_the_next(home, newer):
    done = home.cred("token", "prod", env=newer | {"OMNIGRAPH_CREDD_NO_START": "1"})
    assert done.stdout == "T\n" and RESTART in done.stderr
    restarted = home.cred("daemon", "restart", env=newer)
    assert "0.10.0" in restarted.stdout and restarted.stderr == ""


def test_it_stays_for_a_client_that_could_not_reach_the_keychain(home, keychain):
    home.login()
    from_cron = install(home, "newer", "0.10.0") | {"DBUS_SESSION_BUS_ADDRESS": None}
    done = home.cred("token", "prod", env=from_cron)
    assert done.stdout == "T\n" and "no way to the keychain" in done.stderr


def test_one_that_runs_as_a_service_is_not_stopped_behind_its_managers_back(home):
    daemon = home.spawn("omnigraph-credd")
    wait_for(lambda: home.pid)
    done = home.cred("status", env=install(home, "newer", "0.10.0"))
    assert "as a service" in done.stderr and home.pid == daemon.pid


def test_a_client_with_another_home_does_not_take_over_the_socket(home, newer):
    pid = home.pid
    elsewhere = {"OMNIGRAPH_HOME": home.root / "other", "OMNIGRAPH_CREDD_SOCKET": home.socket}
    done = home.cred("token", "prod", env=newer | elsewhere)
    assert done.stdout == "T\n" and f"OMNIGRAPH_HOME={home.path}" in done.stderr and home.pid == pid


def test_neither_an_upgrade_nor_a_restart_drops_a_sign_in_that_waits_for_its_store(home, newer):
    def then_fail():
        home.credentials.chmod(0o644)
        return provider.tokens()

    with ScriptedProvider() as provider:
        provider.answers["/token"] = [provider.tokens(expires_in=0), then_fail]
        home.ok(
            "login",
            "sso",
            "--url",
            "https://sso.test",
            "--issuer",
            provider.url,
            "--client-id",
            "c",
        )
        assert home.token("sso") == "!insecure_permissions"
        warning = home.cred("daemon", "status", env=newer).stderr
        assert "chmod 600" in warning and RESTART not in warning
        assert "was not stopped" in home.error("daemon", "restart", env=newer)["message"]
        home.credentials.chmod(0o600)
        home.ok("daemon", "restart", env=newer)
        assert home.token("sso") == "access-2" and len(provider.forms("/token")) == 2


def test_a_daemon_whose_files_are_gone_still_serves_every_operation(home):
    home.env |= install(home, "install", VERSION)
    home.start()
    shutil.rmtree(home.root / "install")
    replies = Tour(home).replies
    assert {name for name, _ in replies} == set(OPERATIONS)
    assert "cannot be loaded" not in str(replies)


def test_the_daemon_leaves_none_of_its_own_modules_for_later(home):
    program = """
import pkgutil, sys, omnigraph_credd.daemon.lifecycle
for module in pkgutil.walk_packages(omnigraph_credd.__path__, "omnigraph_credd."):
    if module.name not in sys.modules:
        print(module.name.removeprefix("omnigraph_credd."))
"""
    left = home.run("python", "-c", program).stdout.split()
    of_other_processes = ("__main__", "stores.keychain_worker", "stores.keychains.")
    assert [name for name in left if not name.startswith(of_other_processes)] == []


def test_a_gate_and_a_lease_outlive_their_files(home, upstream):
    home.env |= install(home, "install", VERSION)
    home.login(url=upstream.url)
    serve_kb(home, ada="read")
    gate = Gate(home, "prod")
    agent = home.spawn(
        *("omnigraph-cred", "agent", "--graph", "prod/kb", "--no-sandbox", "--", "sh", "-c"),
        'echo ready; read -r _; curl -fsS -H "Authorization: Bearer $OMNIGRAPH_TOKEN" "$OMNIGRAPH_SERVER/schema"',
        stdin=subprocess.PIPE,
    )
    assert agent.stdout.readline() == "ready\n"
    for source in (home.root / "install").rglob("*.py"):
        source.write_text("raise ImportError")
    _, errors = agent.communicate("\n")
    assert agent.returncode == 0 and "1 allowed" in errors
    home.kill()
    wait_for(lambda: gate.status("GET", "/graphs/kb/schema", "ada") == 503)
    install(home, "install", VERSION)
    wait_for(lambda: gate.status("GET", "/graphs/kb/schema", "ada") == 200)
