"""The gate as RFC 9110 and RFC 9112 want something in the middle to behave."""

import email.utils
import json
import time
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from omnigraph_cred.relay import exchange
from omnigraph_cred.relay.connection import CallerConnection, patrol
from tests.support.gate import ISSUER, Gate, Signer, head, serve_kb
from tests.support.home import write


@pytest.fixture
def gate(home, upstream):
    serve_kb(home, ada="read")
    return Gate(home, upstream.url)


def answers(gate, data):
    with gate.open(data) as connection:
        return connection.makefile("rb").read()


def is_now(date):
    return (
        date.endswith(" GMT")
        and abs(email.utils.parsedate_to_datetime(date).timestamp() - time.time()) < 60
    )


def test_every_answer_has_one_date_and_what_is_forwarded_has_via(gate, upstream):
    assert is_now(gate.ask("GET", "/schema").headers["date"])
    forwarded = gate.ask("GET", "/schema", "ada", headers={"via": "1.1 balancer"})
    assert upstream.requests[0].headers.get_all("via") == ["1.1 balancer", "1.1 omnigraph-credd"]
    assert (
        len(forwarded.headers.get_list("date")) == 1
        and forwarded.headers["via"] == "1.1 omnigraph-credd"
    )
    upstream.script = lambda _: lambda handler: handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
    undated = gate.ask("GET", "/schema", "ada")
    assert is_now(undated.headers["date"]) and undated.headers["via"] == "1.0 omnigraph-credd"


def test_a_host_that_is_none_is_refused(gate):
    assert gate.raw_status(b"GET /healthz HTTP/1.1\r\nHost: a b/c\r\n\r\n") == 400


def test_a_health_check_in_http_1_0_needs_no_host(gate, upstream):
    assert gate.raw_status(b"GET /healthz HTTP/1.0\r\n\r\n") == 200
    assert upstream.requests[0].headers["via"] == "1.0 omnigraph-credd"


@pytest.mark.parametrize(
    ("target", "status"),
    [
        ("http://gate/graphs/kb/schema", 200),
        ("HTTPS://elsewhere.test:8443/graphs/kb/snapshot?branch=dev", 200),
        ("http://gate", 404),
        ("http://gate/graphs/kb/../hr/schema", 400),
        ("http://user@gate/graphs/kb/schema", 400),
        ("http:///graphs/kb/schema", 400),
        ("ftp://gate/graphs/kb/schema", 400),
        ("http://gate/graphs/kb/schema#x", 400),
    ],
)
def test_an_absolute_target_is_judged_as_its_path_and_goes_only_to_the_upstream(
    gate, upstream, target, status
):
    assert gate.raw_status(head(f"GET {target}", "ada")) == status
    forwarded = [(seen.headers["host"], seen.path) for seen in upstream.requests]
    assert forwarded == [(upstream.url[7:], target[target.find("/graphs") :])] * (status == 200)
    assert gate.raw_status(head("POST http://gate/graphs/kb/mutate", "ada", body=b"{}")) == 403


def test_an_absolute_targets_host_replaces_the_header_for_the_proxys_guard_too(home, upstream):
    home.login("prod", "T", upstream.url)
    script = """for target in "$OMNIGRAPH_BASE_URL/schema" http://evil.test/schema; do
        curl -so /dev/null -w '%{http_code} ' -H "Authorization: Bearer $OMNIGRAPH_TOKEN" \\
            --request-target "$target" "$OMNIGRAPH_BASE_URL"; done"""
    assert home.ok("exec", "--server", "prod", "--proxy", "--", "sh", "-c", script) == "200 403 "


@pytest.mark.parametrize(
    ("header", "scheme"),
    [
        ("X-Forwarded-Proto: HTTPS, http", "https"),
        ("X-Forwarded-Proto: http, https", "http"),
        ('Forwarded: for=192.0.2.1;proto="https", proto=http', "https"),
    ],
)
def test_the_scheme_is_the_one_that_the_first_proxy_saw(home, upstream, header, scheme):
    write(home.cwd / "keys.json", json.dumps({"keys": [Signer(ISSUER).public]}))
    oidc = {"issuer": ISSUER, "audience": "a", "jwks_offline_path": "keys.json"}
    home.project(json.dumps({"serve": {"auth": {"mode": "oidc", "oidc": oidc}}}))
    request = head(
        "GET http://graph.test/.well-known/oauth-protected-resource",
        "-",
        header,
        "Connection: close",
    )
    assert f'"resource":"{scheme}://graph.test"'.encode() in answers(
        Gate(home, upstream.url), request
    )


def test_an_empty_line_before_a_request_is_skipped(gate):
    first, last = head("GET /schema", "ada"), head("GET /schema", "ada", "Connection: close")
    assert answers(gate, b"\r\n" + first + b"\r\n" + last).count(b"HTTP/1.1 200 ") == 2


def test_an_options_about_the_gate_ends_there_and_any_other_loses_a_hop(home, upstream):
    serve_kb(home, ada="read")
    gate = Gate(
        home, upstream.url, "--upstream-decides", "--actor-tokens", home.root / "tokens.json"
    )
    assert gate.raw_status(b"OPTIONS * HTTP/1.1\r\nHost: gate\r\n\r\n") == 200
    for hops, status in (("0", 200), ("many", 400), ("2", 200)):
        assert gate.status("OPTIONS", "/mcp", "ada", headers={"max-forwards": hops}) == status
    assert [seen.headers["max-forwards"] for seen in upstream.requests] == ["1"]
    assert "POST" in gate.ask("TRACE", "/mcp", "ada").headers["allow"]


async def test_an_idle_connection_outlasts_every_common_load_balancers(autojump_clock, nursery):
    async def answer(request):
        await request.reply(200, b"", "text/plain")

    async def converse():
        with connection.scope:
            await exchange.converse(connection, answer)

    balancer, ours = trio.testing.memory_stream_pair()
    connection = CallerConnection(ours, SimpleNamespace(fileno=lambda: 0))
    nursery.start_soon(converse)
    nursery.start_soon(patrol, {connection})
    for idle in (60, 350, 600, 900):
        await trio.sleep(idle)
        await balancer.send_all(b"GET / HTTP/1.1\r\nHost: gate\r\n\r\n")
        with trio.fail_after(1):
            assert b" 200 " in await balancer.receive_some()
    await trio.sleep(1000)
    assert connection.scope.cancel_called
