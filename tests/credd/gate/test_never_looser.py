"""No accident loosens a gate: not a new bundle, not a restart, not a lost log."""

import json
import os
import socket
import subprocess

import httpx
import pytest

from omnigraph_cred import Client, ConfigError, UnavailableError
from tests.support.fleet import Fleet
from tests.support.gate import policy, serve_kb, start_daemon_that_ignores, tokens_for, until
from tests.support.home import free_port, wait_for, write


@pytest.fixture
def fleet(home, other):
    return Fleet(home, other)


async def publish(local, fleet, serial, **parts):
    fleet.served = fleet.bundle(2, serial=serial, **parts)

    async def arrived():
        return (await local.ok("gate_health"))["bundle_serial"] == serial

    await until(arrived)


async def outcomes(local, fleet):
    """Bundle 2 lets its actor change the graph, and not read it. With no policy it is the reverse."""
    asked = [{"token": fleet.token(2), "needs": [{"action": a}]} for a in ("read", "change")]
    return [(await local.ok("verify", **question))["outcome"] for question in asked]


@pytest.mark.parametrize("policies", [None, {"graph.typo": policy()}])
async def test_a_policy_that_later_bundles_omit_stays_even_across_a_restart(local, fleet, policies):
    await local.ok("gate_open")
    for serial in (3, 4):
        await publish(local, fleet, serial, cedar_policy=policies)
        assert await outcomes(local, fleet) == ["deny", "allow"]
        local.restart()
        assert (await local.ok("gate_open"))["graphs"]["default"]["state"] == "policy"
        assert await outcomes(local, fleet) == ["deny", "allow"]
    await publish(local, fleet, 5, cedar_policy={"graph.default": policy(**{"actor-2": "read"})})
    assert await outcomes(local, fleet) == ["allow", "deny"]


async def test_an_omitted_server_policy_is_not_kept_since_none_denies_all(local, fleet):
    listing = {"token": fleet.token(2), "needs": [{"action": "graph_list"}]}
    await local.ok("gate_open")
    await publish(local, fleet, 3, cedar_policy={"cluster": policy(**{"actor-2": "graph_list"})})
    assert (await local.ok("verify", **listing))["outcome"] == "allow"
    await publish(local, fleet, 4, cedar_policy=None)
    assert (await local.ok("verify", **listing))["rule"] == "no-server-policy"


async def test_a_gate_whose_kept_policies_are_damaged_does_not_start(local, home, fleet):
    await local.ok("gate_open")
    await publish(local, fleet, 3, cedar_policy=None)
    local.restart()
    (kept,) = (home.path / "state" / "bundles").glob("*.policies.json")
    kept.write_text("{")
    assert (await local.error("gate_open"))["message"] == f"{kept} is damaged"


def may_read(client):
    return client.verify("token-of-ada", "read", branch="main").outcome


@pytest.mark.parametrize("loss", ["restart", "close"])
def test_verify_keeps_its_folder_and_its_home(home, monkeypatch, loss):
    serve_kb(home, ada="export")
    with Client(env=home.environment()) as client:
        assert may_read(client) == "deny"
        monkeypatch.chdir(home.root)
        monkeypatch.setenv("OMNIGRAPH_HOME", str(home.root / "another"))
        (home.kill if loss == "restart" else client.close)()
        assert [may_read(client), may_read(client)] == ["deny"] * 2
    assert not (home.root / "another").exists()


def test_verify_refuses_a_gate_that_has_lost_its_policy_meanwhile(home):
    serve_kb(home, ada="export")
    project = home.cwd / "omnigraph.yaml"
    with Client(env=home.environment()) as client:
        assert may_read(client) == "deny"
        project.rename(home.root / "aside")
        home.kill()
        with pytest.raises(ConfigError, match="would lose its policy"):
            may_read(client)
        (home.root / "aside").rename(project)
        assert may_read(client) == "deny"


def test_verify_holds_on_to_a_policy_that_came_while_it_ran(home):
    tokens_for(home, "ada")
    bare = "graphs: {kb: {storage: kb.omni}}"
    home.project(bare)
    with Client(env=home.environment()) as client:
        assert may_read(client) == "allow"
        serve_kb(home, ada="export")
        wait_for(lambda: may_read(client) == "deny")
        home.kill()
        home.project(bare)
        with pytest.raises(ConfigError, match="would lose its policy"):
            may_read(client)


def test_verify_refuses_another_config_file_even_after_close(home):
    serve_kb(home, ada="export")
    write(home.root / "policy.yaml", policy(ada="read"))
    other = write(home.root / "other.yaml", (home.cwd / "omnigraph.yaml").read_text())
    env = home.environment()
    with Client(env=env) as client:
        assert may_read(client) == "deny"
        env["OMNIGRAPH_CONFIG"] = str(other)
        client.close()
        with pytest.raises(ConfigError, match="has come or gone"):
            may_read(client)


def test_verify_takes_new_variables_after_close_and_not_after_a_restart(home):
    serve_kb(home, ada="export", bob="read")
    swapped = write(home.root / "swapped.json", '{"bob": "token-of-ada"}')
    env = home.environment()
    with Client(env=env) as client:
        assert may_read(client) == "deny"
        env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"] = str(swapped)
        home.kill()
        assert may_read(client) == "deny"
        client.close()
        assert may_read(client) == "allow"


class LoggedGate:
    """A gate whose log goes to a named pipe, whose reader can leave and come back."""

    def __init__(self, home, upstream):
        self._pipe = home.root / "log"
        os.mkfifo(self._pipe)
        self.attach()
        with self._pipe.open("w") as log:
            serve = ("serve", "--upstream", upstream.url, "--bind", "127.0.0.1:0")
            one_slot = {"OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX": "1"}
            home.spawn("omnigraph-gate", *serve, stderr=log, env=one_slot)
        self._url = self.next_event("listening")["url"]

    def attach(self):
        descriptor = os.open(self._pipe, os.O_RDONLY | os.O_NONBLOCK)
        os.set_blocking(descriptor, True)
        self.reader = open(descriptor)  # noqa: SIM115

    def next_event(self, kind):
        return next(e for e in map(json.loads, self.reader) if e["event"] == kind)

    def ask(self, line, actor="ada"):
        method, path = line.split()
        headers = {"authorization": f"Bearer token-of-{actor}"}
        body = {} if method == "POST" else None
        return httpx.request(method, self._url + path, headers=headers, json=body, verify=False)


def test_while_its_log_has_no_reader_the_gate_answers_503(home, upstream):
    serve_kb(home, ada="read change")
    gate = LoggedGate(home, upstream)
    gate.reader.close()
    for line in ("POST /mutate", "GET /schema", "POST /export", "GET /healthz"):
        answer = gate.ask(line)
        assert (answer.status_code, answer.json()["error"]) == (
            503,
            "the gate cannot write its log",
        )
    assert upstream.requests == []
    gate.attach()
    with gate.reader:
        assert gate.ask("POST /mutate").status_code == 200  # So its one slot came back.
        assert gate.next_event("decision")["action"] == "change"


def test_a_log_on_a_full_disk_means_503_too(home, upstream):
    serve_kb(home, ada="change")
    port = free_port()
    serve = ("serve", "--upstream", upstream.url, "--bind", f"127.0.0.1:{port}")
    with open("/dev/full", "w") as full:
        home.spawn("omnigraph-gate", *serve, stderr=full, stdout=subprocess.DEVNULL)
    wait_for(lambda: is_listening(port))
    headers = {"authorization": "Bearer token-of-ada"}
    answer = httpx.post(f"http://127.0.0.1:{port}/mutate", headers=headers, json={})
    assert (answer.status_code, upstream.requests) == (503, [])


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_graph_may_go_while_the_daemon_is_away(home):
    serve_kb(home, ada="export")
    entry = {"storage": "g.omni", "policy": {"file": "policy.yaml"}}
    home.project(json.dumps({"graphs": {"kb": entry, "hr": entry}}))
    with Client(env=home.environment()) as client:
        assert client.verify("token-of-ada", "export", graph="hr")
        home.kill()
        home.project(json.dumps({"graphs": {"kb": entry}}))
        assert client.verify("token-of-ada", "read", graph="kb").outcome == "deny"


def test_a_daemon_that_cannot_check_the_earlier_gate_is_not_believed(home):
    serve_kb(home, ada="export")
    with Client(env=home.environment()) as client:
        assert may_read(client) == "deny"
        home.kill()
        start_daemon_that_ignores(home, "earlier", None)
        with pytest.raises(UnavailableError, match="too old"):
            may_read(client)
