"""A real installer puts today's wheel over a release, under daemons that are running."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from examples.upstream import Upstream
from omnigraph_credd.wire import VERSION
from tests.compat import everyday
from tests.compat.everyday import RESTART
from tests.compat.releases import PIP_INSTALL, ROOT, build_wheel
from tests.support.gate import Gate
from tests.support.home import BIN, Home, is_alive, wait_for
from tests.support.lease import Agent

# The first test of each upgrade waits for two installs.
pytestmark = pytest.mark.timeout(900)
PINS = ROOT / "constraints.txt"
STATES = ("idle", "vault", "busy", "unused")


def pip(folder, wheel):
    if not (folder / "bin").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "python", *PIP_INSTALL, "-c", PINS, wheel], check=True)


def pipx(folder, wheel):
    places = {
        "PIPX_HOME": folder,
        "PIPX_BIN_DIR": folder / "bin",
        "PIPX_MAN_DIR": folder / "man",
        "PIP_CONSTRAINT": PINS,
    }
    command = [BIN / "pipx", "install", "--quiet", "--force", "--backend", "pip", wheel]
    subprocess.run(command, env=os.environ | places, check=True)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return build_wheel(ROOT, tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module", params=[pip, pipx])
def upgraded(request, release, wheel, tmp_path_factory):
    """Homes that share one install, each in another state, just after the upgrade."""
    install, folder = request.param, tmp_path_factory.mktemp("install")
    install(folder, release.wheel)
    homes = {name: Home(tmp_path_factory.mktemp(name)) for name in STATES}
    with Upstream() as upstream:
        try:
            for home in homes.values():
                home.env["PATH"] = home.env["PATH"].replace(str(BIN), str(folder / "bin"))
                everyday.settle_in(home, upstream)
            at_work = put_to_work(homes, release)
            pids = {name: home.pid for name, home in homes.items()}
            install(folder, wheel)
            yield SimpleNamespace(**homes, **at_work, pids=pids, upstream=upstream)
        finally:
            for home in homes.values():
                home.close()


def put_to_work(homes, release):
    homes["vault"].ok("vault", "init", input="pass\n")
    homes["vault"].login("sealed", "S", "https://sealed.test", "--store", "vault")
    assert homes["vault"].token("sealed") == "S"
    homes["unused"].ok("daemon", "stop")
    homes["unused"].spawn("omnigraph-credd")
    wait_for(lambda: homes["unused"].pid)
    has_leases = release.version != "0.1.0"
    return {
        "gate": Gate(homes["busy"], "prod"),
        "agent": Agent(homes["busy"]) if has_leases else None,
    }


def assert_each_command_works_or_names_the_cure(home, upstream):
    failures = everyday.failures(home, upstream)
    assert failures == dict.fromkeys(failures, "restart")


def test_with_the_daemon_idle_every_command_works(upgraded):
    home = upgraded.idle
    done = home.cred("query", "people", "--graph", "prod/kb")
    assert "Ada" in done.stdout and done.stderr == ""
    assert home.call("info")["version"] == VERSION and not is_alive(upgraded.pids["idle"])
    assert everyday.failures(home, upgraded.upstream) == {}


def test_an_unlocked_vault_stays_open_until_the_user_restarts(upgraded):
    home = upgraded.vault
    done = home.cred("token", "sealed")
    assert done.stdout == "S\n" and "vault" in done.stderr and RESTART in done.stderr
    assert_each_command_works_or_names_the_cure(home, upgraded.upstream)
    assert home.pid == upgraded.pids["vault"]

    home.ok("daemon", "restart")
    assert home.call("info")["version"] == VERSION and not is_alive(upgraded.pids["vault"])
    assert home.token("sealed") == "!locked"
    home.ok("unlock", input="pass\n")
    assert home.token("sealed") == "S"
    assert everyday.failures(home, upgraded.upstream) == {}


def test_a_running_lease_and_gate_go_on(upgraded):
    home, gate, agent = upgraded.busy, upgraded.gate, upgraded.agent
    assert_each_command_works_or_names_the_cure(home, upgraded.upstream)
    assert home.pid == upgraded.pids["busy"]
    assert gate.status("GET", "/graphs/kb/snapshot", "ada") == 200
    assert gate.status("POST", "/graphs/kb/mutate", "ada", json={"query": "q"}) == 403
    if agent:
        assert agent.status("GET /schema") == 200
        assert agent.status("POST /mutate", {"query": "q", "branch": "main"}) == 403
        assert "1 allowed" in agent.finish()

    # The old gate then starts the next daemon, with code that it loads only now.
    home.ok("daemon", "stop")
    wait_for(lambda: gate.status("GET", "/graphs/kb/snapshot", "ada") == 200)
    assert everyday.failures(home, upgraded.upstream) == {}


def test_a_service_that_has_had_no_client_yet_is_named_and_can_be_restarted(upgraded):
    home = upgraded.unused
    assert RESTART in home.cred("token", "prod").stderr
    assert_each_command_works_or_names_the_cure(home, upgraded.upstream)
    assert home.pid == upgraded.pids["unused"]
    home.ok("daemon", "restart")
    assert everyday.failures(home, upgraded.upstream) == {}
