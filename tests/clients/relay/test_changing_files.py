"""A file that is half written, or has a typo, changes nothing for a program that is running."""

import json
import os
import signal
import ssl
import threading
import time

import httpx
import pytest
import trustme

from omnigraph_cred.gate import server_tls
from tests.support.gate import Gate, serve_kb, tokens_for
from tests.support.home import wait_for, write
from tests.support.lease import Agent
from tests.support.mcp import McpServer
from tests.support.policies import GUARDED, PROTECTS_MAIN
from tests.support.rewriting import seen_while_rewriting

REAL = "first-half-second-half"
STAYS = "the last good version stays in force"
# A relay asks the daemon again after a second.
UNTIL_ASKED_AGAIN = 1.2


def test_half_a_policy_never_opens_a_protected_branch(home, upstream):
    serve_kb(home, ada="read")
    rule = "rules:\n- id: r\n  allow:\n    actors: {group: writers}\n    actions: [change]\n"
    first = GUARDED.format(PROTECTS_MAIN).partition("rules:")[0] + rule
    second = "    branch_scope: unprotected\n"
    path = write(home.cwd / "policy.yaml", first + second)
    gate = Gate(home, upstream.url)

    def write_to(branch):
        return gate.status("POST", "/mutate", "ada", json={"branch": branch})

    seen = seen_while_rewriting(path, first, second, lambda: (write_to("main"), write_to("dev")))
    assert seen == {(403, 200)}
    write(path, first)
    wait_for(lambda: write_to("main") == 200)


def test_half_a_deny_list_lets_nobody_in(home, upstream):
    tokens_for(home, "ada", "eve")
    path = write(home.cwd / "denied", "mallory\neve\n")
    home.project("serve: {auth: {denied_actors_path: denied}}")
    gate = Gate(home, upstream.url)
    seen = seen_while_rewriting(
        path, "mallory\n", "eve\n", lambda: gate.status("GET", "/schema", "eve")
    )
    assert seen == {403} and gate.status("GET", "/schema", "ada") == 200


def test_half_a_chain_of_certificates_is_not_shown(tmp_path, monkeypatch):
    leaf = trustme.CA().create_child_ca().issue_cert("127.0.0.1")
    own, intermediate = (pem.bytes() for pem in leaf.cert_chain_pems)
    key, chain = write(tmp_path / "key", leaf.private_key_pem.bytes()), tmp_path / "chain"
    monkeypatch.setattr(server_tls.finished_files, "STILL_SECONDS", 1)
    write(chain, own)
    sleep = time.sleep

    def finish_writing(seconds):
        chain.write_bytes(own + intermediate)
        monkeypatch.setattr(time, "sleep", sleep)

    monkeypatch.setattr(time, "sleep", finish_writing)
    assert ssl.PEM_FOOTER + "\n" + ssl.PEM_HEADER in server_tls.read(str(chain), str(key))[0]


class Running:
    """A gate, a lease or a proxy in front of the server `prod`."""

    def __init__(self, kind, home, upstream):
        self._upstream = upstream
        if kind == "gate":
            tokens_for(home, "ada")
            self.gate = Gate(home, "prod")
            self._ask = lambda: self.gate.status("GET", "/schema", "ada")
            self.said = lambda: self.gate.text
        elif kind == "lease":
            agent = Agent(home)
            self._ask = lambda: agent.status("GET /schema")
            self.said = agent.finish
        else:
            proxy = home.spawn("omnigraph-cred", "proxy", "prod", "--json")
            told = json.loads(proxy.stdout.readline())
            headers = {"authorization": f"Bearer {told['token']}"}
            self._ask = lambda: httpx.get(f"{told['url']}/x", headers=headers).status_code
            self.said = lambda: proxy.terminate() or proxy.communicate()[1]

    def token_sent(self):
        """Or the status, if the request did not get through."""
        status = self._ask()
        return self._upstream.requests[-1].token if status == 200 else status


@pytest.fixture
def start(home, upstream):
    home.config(f"servers:\n  prod:\n    url: {upstream.url}\n")
    write(home.credentials, f"[prod]\ntoken = {REAL}\n")
    return lambda kind: Running(kind, home, upstream)


KINDS = ("gate", "lease", "proxy")


@pytest.mark.parametrize("kind", KINDS)
def test_half_the_credentials_never_send_a_cut_token_or_none(home, start, kind):
    running = start(kind)
    first, second = "[prod]\ntoken = first-half", "-second-half\n"
    assert seen_while_rewriting(home.credentials, first, second, running.token_sent) == {REAL}
    write(home.credentials, "[prod]\ntoken = the-next-token\n")
    wait_for(lambda: running.token_sent() == "the-next-token")


def test_half_the_config_turns_no_caller_away(home, upstream, start):
    running, path = start("gate"), home.path / "config.yaml"
    rest = f"  prod:\n    url: {upstream.url}\n"
    assert seen_while_rewriting(path, "servers:\n", rest, running.token_sent) == {REAL}


def test_half_a_token_file_is_not_sent_either(home, upstream, start):
    path = write(home.path / "token", REAL)
    auth = {"bearer": {"token": {"file": "token"}}}
    home.config(json.dumps({"servers": {"prod": {"url": upstream.url, "auth": auth}}}))
    running = start("lease")
    assert seen_while_rewriting(path, "first-half", "-second-half", running.token_sent) == {REAL}
    path.unlink()
    wait_for(lambda: running.token_sent() == 503)


@pytest.mark.parametrize("kind", KINDS)
def test_a_typo_in_the_credentials_is_named_and_the_last_token_stays(home, start, kind):
    running = start(kind)
    write(home.credentials, f"[prod\ntoken = {REAL}\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == REAL
    assert "credentials:1: expected [name]" in home.error("token", "prod")["message"]
    assert f"credentials:1: expected [name], key = value or a comment; {STAYS}" in running.said()


@pytest.mark.parametrize("kind", ["gate", "proxy"])
@pytest.mark.parametrize(
    ("typo", "named"), [("servers: [", "invalid YAML"), ("servrs: {}", "servrs: unknown key")]
)
def test_so_is_one_in_the_config_and_a_logout_still_counts(home, start, kind, typo, named):
    running = start(kind)
    home.config(typo)
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == REAL
    assert named in home.cred("token", "prod").stderr
    home.ok("logout", "prod")
    wait_for(lambda: running.token_sent() is None)
    assert named in (said := running.said()) and STAYS in said


@pytest.mark.parametrize("is_damaged_first", [False, True])
def test_no_typo_brings_back_a_token_that_was_logged_out(home, start, is_damaged_first):
    running = start("gate")
    if is_damaged_first:
        write(home.credentials, "[prod\n")
        assert "nothing was removed" in home.error("logout", "prod")["message"]
    else:
        home.ok("logout", "prod")
        write(home.credentials, "[prod\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() is None


def test_nor_one_that_another_program_removed_while_the_gate_was_idle(home, upstream, start):
    running = start("gate")
    write(home.credentials, "[other]\ntoken = T\n")
    home.config(f"servers: {{prod: {{url: {upstream.url}}}, added: {{url: https://a.test}}}}")
    time.sleep(4)  # A finished edit takes effect within two seconds.
    write(home.credentials, "[other\n")
    home.config("servers: [")
    assert running.token_sent() is None
    assert home.call("locate", server="added", project=False, file_use="last_good")["ok"]


def test_a_mistyped_token_key_is_named_and_a_blank_token_is_a_logout(home, start):
    running = start("gate")
    write(home.credentials, f"[prod]\ntokn = {REAL}\n")
    named = "credentials:2: this key is unknown, and may be a slip for 'token'"
    assert named in home.cred("token", "prod").stderr
    assert running.token_sent() == REAL and f"{named}; {STAYS}" in running.said()
    write(home.credentials, "[prod]\ntoken =\n")
    wait_for(lambda: running.token_sent() is None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (f"token = {REAL}\nendpoint = htp://a.test", ":3: the endpoint of 'prod' "),
        (f"token = “{REAL}”", ":2: the token of 'prod' has a character that is not printable"),
        (f"token = {REAL} # mine", ":2: the token of 'prod' seems to end in a comment"),
    ],
    ids=["endpoint", "quotes", "comment"],
)
def test_a_spoiled_value_is_named_and_the_last_token_stays(home, start, kind, lines, named):
    running = start(kind)
    write(home.credentials, f"[prod]\n{lines}\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == REAL
    told = home.cred("token", "prod").stderr
    assert f"credentials{named}" in told and REAL not in told
    assert f"credentials{named}" in (said := running.said()) and STAYS in said


def said_so_far(process):
    os.set_blocking(process.stderr.fileno(), False)
    return os.read(process.stderr.fileno(), 1 << 16).decode()


def test_leases_open_tells_of_a_typo_while_it_runs(home, start):
    process = home.spawn("omnigraph-cred", "leases", "open", "--graph", "prod/kb")
    wait_for(lambda: "Ctrl-C ends it" in process.stderr.readline())
    printed = os.read(process.stdout.fileno(), 1 << 16).decode()
    env = dict(line.split("=", 1) for line in printed.splitlines())
    write(home.credentials, "[prod\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    headers = {"authorization": f"Bearer {env['OMNIGRAPH_TOKEN']}"}
    assert httpx.get(f"{env['OMNIGRAPH_SERVER']}/schema", headers=headers).status_code == 200
    assert STAYS in said_so_far(process)


def test_so_does_mcp(home, start):
    server = McpServer(home)
    write(home.credentials, "[prod\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    server.call("query", query="query q() {}")
    assert STAYS in said_so_far(server.process)


def test_a_login_to_another_server_does_not_make_a_slip_the_last_good_version(home, start):
    running = start("gate")
    write(home.credentials, f"[prod]\ntokn = {REAL}\n")
    home.login("other", "T", "https://other.test")
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == REAL
    home.login(token="the-next-token", url=None)
    wait_for(lambda: running.token_sent() == "the-next-token")


def test_a_typo_right_after_a_login_keeps_the_new_token(home, start):
    running = start("gate")
    assert home.call("store", server="prod", token="the-next-token")["ok"]
    write(home.credentials, "[prod\n")
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == "the-next-token"


def test_a_value_that_was_spoiled_from_the_start_holds_up_no_change(home, start):
    write(home.credentials, f"[prod]\ntoken = {REAL}\n[other]\ntoken = a # old\n")
    running = start("gate")
    write(home.credentials, "[prod]\ntoken = the-next-token\n[other]\ntoken = b # new\n")
    wait_for(lambda: running.token_sent() == "the-next-token")


def test_a_renamed_login_may_be_meant_and_so_is_no_longer_sent(home, start):
    running = start("gate")
    write(home.credentials, f"[prod-old]\ntoken = {REAL}\n")
    wait_for(lambda: running.token_sent() is None)
    assert "requests go with no credential" in running.said()


@pytest.mark.parametrize(
    ("broken", "told"),
    [
        ("[prod\n", STAYS),
        ("", "requests go with no credential"),
        (f"[prod]\ntoken = {REAL}\nendpoint = https://a.test\n", "credential is unavailable"),
    ],
    ids=["typo", "no login", "another endpoint"],
)
def test_a_gate_tells_a_fault_once_each_time_that_it_begins(home, start, broken, told):
    running = start("gate")
    for times in (1, 2):
        write(home.credentials, broken)
        for _ in range(2):
            time.sleep(UNTIL_ASKED_AGAIN)
            running.token_sent()
        assert running.said().count(told) == times
        write(home.credentials, f"[prod]\ntoken = token-{times}\n")
        wait_for(lambda times=times: running.token_sent() == f"token-{times}")


def test_another_start_does_not_make_a_typo_the_last_good_config(home, upstream, start):
    running = start("gate")
    home.config("servrs: {}")
    home.cred("check", "--upstream", upstream.url, program="omnigraph-gate")
    assert running.token_sent() == REAL


def test_an_unknown_key_that_takes_nothing_away_holds_up_no_change(home, upstream, start):
    running = start("gate")
    auth = {"bearer": {"token": {"file": str(write(home.path / "token", "from-the-file"))}}}
    servers = {"prod": {"url": upstream.url, "auth": auth}}
    home.config(json.dumps({"servers": servers, "of_a_later_release": 1}))
    wait_for(lambda: running.token_sent() == "from-the-file")


def test_a_key_may_come_from_a_named_pipe(tmp_path):
    leaf, pipe = trustme.CA().issue_cert("127.0.0.1"), tmp_path / "key"
    chain = write(tmp_path / "chain", leaf.cert_chain_pems[0].bytes())
    os.mkfifo(pipe)

    def write_late():
        with pipe.open("wb") as file:
            time.sleep(0.1)
            file.write(leaf.private_key_pem.bytes())

    threading.Thread(target=write_late).start()
    assert "PRIVATE KEY" in server_tls.read(str(chain), str(pipe))[1]


def test_a_lock_drops_the_last_good_token(home, start):
    running = start("gate")
    write(home.credentials, "[prod\n")
    assert home.call("lock")["ok"]
    time.sleep(UNTIL_ASKED_AGAIN)
    assert running.token_sent() == 503


def test_a_start_or_a_reload_names_the_typo(home, start):
    running = start("gate")
    write(home.credentials, "[prod\n")
    running.gate.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "the reload failed" in running.said())
    gate = home.error("check", "--upstream", "prod", program="omnigraph-gate")
    lease = home.error("agent", "--graph", "prod/kb", "--no-sandbox", "--json", "true")
    assert gate["code"] == lease["code"] == "damaged_store"
    assert running.token_sent() == REAL


def test_a_gate_that_was_idle_since_the_daemons_restart_has_its_last_good_files(home, start):
    running = start("gate")
    home.kill()
    wait_for(lambda: running.gate.events("reconnected"))
    home.config("servers: [")
    write(home.credentials, "[prod\n")
    assert running.token_sent() == REAL
