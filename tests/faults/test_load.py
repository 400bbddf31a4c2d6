"""Under load, no busy caller and no slip of one program's costs the others their answers."""

import json
import signal
import ssl
import time

import pytest
import trustme

from examples.upstream import Upstream
from omnigraph_credd.conventions.system import allow_descriptors
from omnigraph_credd.leases.log_file import PART_SIZE
from omnigraph_credd.leases.log_parts import KEPT_LATER_PARTS
from tests.faults import SOAK
from tests.support.gate import Gate, Signer, serve_kb, tokens_for
from tests.support.home import wait_for, write
from tests.support.lease import REAL, Agent
from tests.support.load import (
    LARGEST_MUTATION,
    QUERY_WITH_VECTOR,
    SMALL_QUERY,
    all_at_once,
    asking,
    post,
    serve_teams,
)
from tests.support.providers import ScriptedProvider
from tests.support.rewriting import seen_while_rewriting

SECONDS = 20 if SOAK else 1
CALLERS = 16 if SOAK else 3
ROUNDS = 15 if SOAK else 1


def query_as(gate, actor, body=SMALL_QUERY, tls=None):
    return post(gate.url, f"token-of-{actor}", "/query", body, tls)


def let_more_through(results):
    before = results.total()
    wait_for(lambda: results.total() >= before + 2 * CALLERS, 60)


def test_everyone_who_connects_at_once_under_a_large_policy_is_answered(home, upstream):
    teams, people = (20_000, 500) if SOAK else (500, 100)
    allow_descriptors(4096)
    serve_teams(home, teams)
    gate = Gate(home, upstream.url)
    for first in range(0, ROUNDS * people, people):
        statuses = all_at_once(lambda n, first=first: query_as(gate, f"u{first + n}"), people)
        assert statuses == {200: people}
    assert "away" not in gate.text


def test_a_quiet_actor_is_served_many_times_for_each_large_mutation_of_a_noisy_one(home, upstream):
    serve_kb(home, bob="read", eve="")
    gate = Gate(home, upstream.url)

    def mutate():
        return post(gate.url, "token-of-eve", "/mutate", LARGEST_MUTATION)

    with asking(mutate, 2 * CALLERS) as noisy:
        wait_for(noisy.total, 60)
        before, queries = noisy.total(), 10 * ROUNDS
        assert {query_as(gate, "bob", QUERY_WITH_VECTOR) for _ in range(queries)} == {200}
        assert noisy.total() - before < queries
    assert set(noisy) == {403}


def test_a_lease_passes_on_many_loads_and_many_slow_queries(home, upstream, lend):
    loads, size, queries = (24, 30 << 20, 600) if SOAK else (8, 2 << 20, 80)
    allow_descriptors(4096)
    agent = lend("--write", "dev", under=("prlimit", f"--nofile={1024 if SOAK else 128}:"))
    load = json.dumps({"branch": "dev", "data": "x" * size}).encode()

    def send(path, body):
        return post(agent.url, agent.token, f"/graphs/kb{path}", body)

    assert all_at_once(lambda _: send("/load", load), loads) == {200: loads}
    upstream.requests.clear()
    upstream.script = lambda _: wait_for(lambda: len(upstream.requests) >= queries, 60) and None
    assert all_at_once(lambda _: send("/query", SMALL_QUERY), queries) == {200: queries}


@pytest.mark.parametrize("name", ["policy", "tokens", "config", "credentials"])
def test_a_gate_under_load_takes_no_half_of_a_file(home, upstream, name):
    upstream.token = REAL
    serve_kb(home, ada="read")
    home.login(token=REAL, url=upstream.url)
    path = {
        "policy": home.cwd / "policy.yaml",
        "tokens": home.root / "tokens.json",
        "config": home.path / "config.yaml",
        "credentials": home.credentials,
    }[name]
    text, gate = path.read_text(), Gate(home, "prod")

    def statuses():
        return frozenset(all_at_once(lambda _: query_as(gate, "ada"), CALLERS))

    seen = seen_while_rewriting(path, text[:20], text[20:], statuses, SECONDS)
    assert seen == {frozenset([200])}


def test_a_gate_with_tls_on_both_sides_renews_its_certificate_under_load(home):
    authority = trustme.CA()
    trusting, showing = ssl.create_default_context(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").configure_cert(showing)
    write(home.path / "ca.pem", authority.cert_pem.bytes())

    def renew():
        pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        return write(home.root / "gate.pem", pem.bytes())

    tokens_for(home, "ada")
    with Upstream(tls=showing) as upstream:
        home.config(f"servers: {{prod: {{url: '{upstream.url}', ca_file: ca.pem}}}}")
        pem = renew()
        gate = Gate(home, "prod", "--workers", "2", "--tls-cert", pem, "--tls-key", pem)
        with asking(lambda: query_as(gate, "ada", tls=trusting), CALLERS) as statuses:
            for reloads in range(ROUNDS):
                renew()
                gate.process.send_signal(signal.SIGHUP)
                wait_for(lambda reloads=reloads: len(gate.events("reloaded")) > reloads, 60)
                let_more_through(statuses)
    assert set(statuses) == {200} and statuses[200] == len(upstream.requests)


def test_callers_with_jwts_are_served_while_keys_rotate_and_the_provider_fails(home, upstream):
    with ScriptedProvider() as provider:
        signers = [Signer(provider.url, "k0")]
        provider.keys = [signers[0].public]
        oidc = {"issuer": provider.url, "audience": "omnigraph", "jwks_cache_ttl": "1s"}
        home.project(json.dumps({"serve": {"auth": {"mode": "oidc", "oidc": oidc}}}))
        gate = Gate(home, upstream.url)

        def status_with(signer):
            token = signer.token(jti=str(time.monotonic_ns()))
            return post(gate.url, token, "/query", SMALL_QUERY)

        with asking(lambda: status_with(signers[-1]), CALLERS) as statuses:
            for number in range(1, ROUNDS + 1):
                provider.answers["/jwks"] = [(503, b""), lambda: lambda hang_up: None]
                new = Signer(provider.url, f"k{number}")
                provider.keys = [signers[-1].public, new.public]
                wait_for(lambda new=new: status_with(new) == 200, 60)
                signers.append(new)
                let_more_through(statuses)
            provider.keys = [signers[-1].public]
            wait_for(lambda: status_with(signers[-2]) == 401, 60)
    assert set(statuses) == {200} and "the cached keys stay in use" in gate.text


def test_a_busy_provider_is_asked_once_however_many_callers_there_are(home):
    with ScriptedProvider() as provider:
        job = {"grant": "client_credentials", "client_secret": {"env": "SECRET"}}
        auth = {"oauth": {"issuer": provider.url, "client_id": "c", **job}}
        home.config(json.dumps({"servers": {"prod": {"url": "https://a.test", "auth": auth}}}))
        provider.answers["/token"] = [(429, b"", {"retry-after": "600"})]
        home.start()

        def get():
            return home.call("get", server="prod", env={"SECRET": "s"})["error"]["code"]

        with asking(get, CALLERS) as codes:
            time.sleep(SECONDS)
            let_more_through(codes)
    assert set(codes) == {"unavailable"} and len(provider.forms("/token")) == 1


def test_the_vault_serves_a_gate_a_lease_and_commands_while_it_is_written(home, upstream):
    upstream.token = REAL
    home.ok("vault", "init", input="pass\n")
    home.login(token=REAL, url=upstream.url)
    tokens_for(home, "ada")
    gate, agent = Gate(home, "prod"), Agent(home)

    def use():
        through_lease = post(agent.url, agent.token, "/graphs/kb/query", SMALL_QUERY)
        found = home.call("get", server="prod")["credential"]
        return query_as(gate, "ada"), through_lease, found["token"], found["source"]

    names = [f"s{number}" for number in range(10 * ROUNDS)]
    with asking(use, CALLERS) as results:
        for name in names:
            assert home.call("store", server=name, url=f"https://{name}.test", token=name)["ok"]
        home.ok("vault", "passwd", input="pass\nnew\n")
        let_more_through(results)
    assert set(results) == {(200, 200, REAL, "vault")}
    home.kill()
    home.ok("unlock", input="new\n")
    assert [home.call("get", server=name)["credential"]["token"] for name in names] == names


def test_a_lease_that_floods_its_log_keeps_its_counts_and_a_bounded_log(home):
    home.login()
    requests = 70_000 if SOAK else 500
    long = "\u00e9" * 256  # In the log, each of these takes six bytes.
    with home.raw() as raw:
        relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
        lease = raw.call("lease_open", graph="prod/kb", **relay)["lease"]
        for number in range(requests):
            kind = "schema" if number % 2 else "other"
            raw.call("lease_judge", kind=kind, query=f"{number}{long}")
        (row,) = raw.call("leases")["leases"]
    assert row["allowed"] == row["refused"] == requests // 2
    folder = home.path / "state" / "leases"
    wait_for(lambda: len(list(folder.iterdir())) <= KEPT_LATER_PARTS + 2)
    assert sum(path.stat().st_size for path in folder.iterdir()) < 12 * PART_SIZE
    records = home.json("leases", "log", lease)["records"]
    assert sum(record.get("count", 1) for record in records) == requests
    assert (len(records) < requests) == SOAK
