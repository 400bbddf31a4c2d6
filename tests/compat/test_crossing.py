"""Two installs share a home: a release's programs with today's daemon, and the other way round."""

import pytest

from omnigraph_credd.wire import VERSION
from tests.compat import everyday
from tests.compat.everyday import RESTART
from tests.support.gate import Gate
from tests.support.home import is_alive, wait_for
from tests.support.lease import Agent

# An old daemon that is kept has to refuse these. It serves the rest.
BEYOND = {
    "0.1.0": {
        *("query", "mutate", "api", "exec", "proxy", "gate"),
        *("servers", "queries", "helper", "agent"),
    },
    "0.2.0": set(),
}
LIBRARY = """
import httpx, sys, trio, omnigraph_cred as cred
async def main():
    async with cred.AsyncClient() as client:
        print(await client.token("prod"))
print(cred.__version__, cred.Client().token("prod"))
print(httpx.get(sys.argv[1] + "/branches", auth=cred.Auth()).status_code)
trio.run(main)
"""


def running_version(home):
    return home.call("info")["version"]


def test_old_commands_library_and_gate_work_with_todays_daemon(home, upstream, release, old):
    everyday.settle_in(home, upstream)
    pid = home.pid
    assert everyday.failures(home, upstream, everyday.FIRST, env=old) == {}
    done = home.run("python", "-c", LIBRARY, upstream.url, env=old)
    assert (done.stdout.split(), done.stderr) == ([release.version, "T", "200", "T"], "")
    gate = Gate(home, "prod", env=old)
    assert gate.status("GET", "/graphs/kb/snapshot", "ada") == 200
    assert gate.status("POST", "/graphs/kb/mutate", "ada", json={"query": "q"}) == 403
    assert gate.status("GET", "/graphs/kb/snapshot", "eve") == 401
    assert home.pid == pid


@pytest.mark.parametrize("command", ["query", "login", "git", "gate"])
def test_an_idle_old_daemon_is_replaced_by_whichever_command_comes_first(
    home, upstream, old, command
):
    everyday.settle_in(home, upstream, old)
    pid = home.pid
    assert everyday.outcome(home, upstream, command) == "works"
    assert running_version(home) == VERSION and not is_alive(pid)


def test_the_library_replaces_it_too(home, upstream, old):
    everyday.settle_in(home, upstream, old)
    done = home.run("python", "-c", LIBRARY, upstream.url)
    assert (done.stdout.split(), done.stderr) == ([VERSION, "T", "200", "T"], "")
    assert running_version(home) == VERSION


def test_clients_that_arrive_together_all_get_their_token(home, upstream, old):
    everyday.settle_in(home, upstream, old)
    clients = [home.spawn("omnigraph-cred", "token", "prod") for _ in range(6)]
    assert [client.communicate()[0] for client in clients] == ["T\n"] * 6
    assert home.token("prod") == "T" and running_version(home) == VERSION


def test_an_old_daemon_that_is_kept_serves_each_command_or_names_the_cure(
    home, upstream, release, old
):
    everyday.settle_in(home, upstream, old)
    home.ok("vault", "init", input="pass\n", env=old)
    pid = home.pid
    assert everyday.failures(home, upstream) == dict.fromkeys(BEYOND[release.version], "restart")
    assert RESTART in home.cred("doctor").stdout
    assert home.pid == pid and home.call("info")["vault"] == "unlocked"
    home.ok("daemon", "restart")
    assert everyday.failures(home, upstream) == {}


def test_todays_gate_serves_with_a_kept_daemon_or_says_why_not(home, upstream, release, old):
    everyday.settle_in(home, upstream, old)
    home.ok("vault", "init", input="pass\n", env=old)
    if "gate" in BEYOND[release.version]:
        done = home.cred("serve", "--upstream", "prod", program="omnigraph-gate")
        assert done.returncode == 7 and "vault is open" in done.stderr and RESTART in done.stderr
        home.ok("daemon", "restart")
    gate = Gate(home, "prod")
    assert gate.status("GET", "/graphs/kb/snapshot", "ada") == 200
    assert gate.status("POST", "/graphs/kb/mutate", "ada", json={"query": "q"}) == 403


def test_todays_agent_hears_of_its_leases_end_from_a_kept_daemon(home, upstream, release, old):
    everyday.settle_in(home, upstream, old)
    home.ok("vault", "init", input="pass\n", env=old)
    if "agent" in BEYOND[release.version]:
        home.ok("daemon", "restart")
    agent = Agent(home)
    assert agent.status("GET /snapshot") == 200
    home.ok("leases", "revoke", agent.id)
    assert "it was revoked" in agent.refusal("GET /snapshot", status=401)
    assert "it was revoked" in agent.finish()


def assert_kept(home, reason, env=None):
    pid = home.pid
    done = home.cred("token", "prod", env=env)
    (warning,) = done.stderr.splitlines()
    assert (done.stdout, home.pid) == ("T\n", pid)
    assert reason in warning and warning.endswith(RESTART)


def test_it_is_kept_while_its_gate_runs(home, upstream, old):
    everyday.settle_in(home, upstream, old)
    gate = Gate(home, "prod", env=old)
    assert_kept(home, "gate")
    assert gate.status("GET", "/graphs/kb/snapshot", "ada") == 200


def test_it_is_kept_if_it_was_started_by_hand(home, upstream, old):
    home.spawn("omnigraph-credd", env=old)
    wait_for(lambda: home.pid)
    everyday.settle_in(home, upstream, old)
    assert_kept(home, "by hand")


def test_it_is_kept_for_a_client_that_may_start_no_daemon(home, upstream, old):
    everyday.settle_in(home, upstream, old)
    assert_kept(home, "starts no daemon", {"OMNIGRAPH_CREDD_NO_START": "1"})


def test_it_is_kept_for_a_client_of_another_home(home, upstream, old):
    everyday.settle_in(home, upstream, old)
    elsewhere = {"OMNIGRAPH_HOME": home.root / "other", "OMNIGRAPH_CREDD_SOCKET": home.socket}
    assert_kept(home, "OMNIGRAPH_HOME", elsewhere)


def test_it_is_kept_for_a_client_that_could_not_reach_the_keychain(home, keychain, old):
    home.login(env=old)
    assert_kept(home, "no way to the keychain", {"DBUS_SESSION_BUS_ADDRESS": None})
    assert home.token("prod") == "T" and running_version(home) == VERSION
