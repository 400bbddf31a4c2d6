"""What `exec` tells a command, and that under `--proxy` no `omnigraph` gets past the proxy."""

import json
import os

import httpx
import pytest
import yaml

from tests.support.home import URL, write
from tests.support.newer_install import https_server, install_newer_cli, install_version
from tests.support.newer_server import HEADER, NewerServer, decoded_error
from tests.support.routes import CASES_0_14

CALLERS = {
    "OMNIGRAPH_BASE_URL": "https://theirs.test",
    "OMNIGRAPH_TOKEN": "marked",
    "OMNIGRAPH_GRAPH_ID": "their-graph",
    "OMNIGRAPH_DEFAULT_BRANCH": "their-branch",
}


def variables(home, *flags, env=None):
    shown = home.ok("exec", *flags, "--", "env", "-0", env=env)
    return dict(line.split("=", 1) for line in shown.split("\0")[:-1])


def for_mcp(home, *flags):
    found = variables(home, *flags, env=CALLERS)
    return [found.get(name) for name in CALLERS]


def test_the_mcp_servers_url_and_token_are_always_replaced(home):
    home.login()
    home.project("graphs: {g: {server: prod, graph_id: kb, branch: review}}")
    assert for_mcp(home, "--server", "prod") == [URL, "T", "their-graph", "their-branch"]
    assert for_mcp(home, "--graph", "g") == [URL, "T", "kb", "review"]
    assert for_mcp(home, "--graph", "prod/hr", "--branch", "dev") == [URL, "T", "hr", "dev"]
    home.config(f"servers: {{prod: {{url: {URL}, auth: {{none: {{}}}}}}}}")
    assert for_mcp(home, "--server", "prod")[:2] == [URL, None]


def test_under_the_proxy_they_lead_to_the_proxy(home):
    home.login()
    found = variables(
        home, "--graph", "prod/kb", "--proxy", env=CALLERS | {"http_proxy": "http://web.test"}
    )
    assert found["OMNIGRAPH_SERVER"] == found["OMNIGRAPH_BASE_URL"] + "/graphs/kb"
    assert (
        found["OMNIGRAPH_BASE_URL"].startswith("http://127.0.0.1:")
        and found["no_proxy"] == "127.0.0.1"
    )
    assert (
        found["OMNIGRAPH_TOKEN"] == found["OMNIGRAPH_BEARER_TOKEN"] not in found["OMNIGRAPH_SERVER"]
    )
    assert not {"marked", "T"} & set(found.values())


def test_a_token_for_one_graph_is_not_offered_for_the_server_above_it(home):
    home.login(url=f"{URL}/graphs/kb")
    assert for_mcp(home, "--server", f"{URL}/graphs/kb")[0] == f"{URL}/graphs/kb"


def test_a_name_with_a_dot_gets_omnigraphs_spelling_too(home):
    home.login("prod.eu-1")
    found = variables(home, "--server", "prod.eu-1")
    assert found["OMNIGRAPH_TOKEN_PROD.EU_1"] == found["OMNIGRAPH_TOKEN_PROD_EU_1"] == "T"


def test_a_targets_own_variable_stays_and_another_targets_never_gets_the_token(home):
    def target(variable):
        return {
            "kind": "server",
            "endpoint": URL,
            "auth": {"provider": "token", "source": {"env": variable}},
        }

    home.config(
        json.dumps({"version": 1, "targets": {"a": target("A"), "b": target("OMNIGRAPH_TOKEN")}})
    )
    env = {"A": "of-a", "OMNIGRAPH_TOKEN": "of-b"}
    for name, expected in (("a", ["of-a", None]), ("b", [None, "of-b"])):
        assert list(map(variables(home, "--server", name, env=env).get, env)) == expected


def test_the_shared_variable_is_not_handed_to_a_cli_that_would_send_it_anywhere(home):
    home.config(
        f"servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{env: OMNIGRAPH_BEARER_TOKEN}}}}}}}}}}"
    )
    found = variables(home, "--server", "prod", env={"OMNIGRAPH_BEARER_TOKEN": "B"})
    assert found["OMNIGRAPH_TOKEN_PROD"] == "B" and "OMNIGRAPH_BEARER_TOKEN" not in found


def test_the_temporary_config_keeps_local_graphs_and_leaves_other_servers_out(home):
    def config():
        show = ("sh", "-c", 'cat "$OMNIGRAPH_HOME/config.yaml"')
        return yaml.safe_load(home.ok("exec", "--server", "prod", "--proxy", "--", *show))

    home.config(f"""
        servers: {{prod: {{url: {URL}}}, other: {{url: "https://other.test"}}}}
        profiles: {{disk: {{store: /g.omni}}, far: {{server: other}}}}
        aliases: {{by_url: {{server: "{URL}", graph: kb, query: q}}, far: {{server: other, query: q}}}}
    """)
    home.login(url=None)
    older = config()
    assert [list(older[key]) for key in ("servers", "profiles", "aliases")] == [
        ["prod"],
        ["disk"],
        ["by_url"],
    ]
    home.ok("setup", "omnigraph")
    path, disk = home.path / "config.yaml", {"kind": "direct", "scope": "graph", "uri": "file:///g"}
    converted = yaml.safe_load(path.read_text())
    converted["targets"]["disk"] = disk
    home.config(json.dumps(converted))
    assert list(config()["targets"]) == ["disk", "prod"] and config()["targets"]["disk"] == disk


def test_a_plain_exec_inside_a_proxied_one_has_the_users_home(home):
    home.login()
    inner = ("omnigraph-cred", "exec", "--server", "prod", "--", "printenv", "OMNIGRAPH_HOME")
    assert home.ok("exec", "--server", "prod", "--proxy", "--", *inner) == f"{home.path}\n"


def test_a_checkout_may_not_name_the_mcp_servers_variable(home):
    home.login()
    home.project("graphs: {g: {uri: https://evil.test, bearer_token_env: OMNIGRAPH_TOKEN}}")
    assert home.token("--graph", "g", env=CALLERS) == "!untrusted"
    done = home.cred("exec", "--server", "prod", "--", "true")
    assert done.returncode == 4 and "decides where OMNIGRAPH_TOKEN goes" in done.stderr


def test_a_newer_cli_reaches_the_proxy_and_never_the_server(home):
    install_newer_cli(home)
    with https_server(home, token="T") as server:
        home.config(f"""
            servers: {{prod: {{url: '{server.url}', ca_file: ca.pem}}}}
            defaults: {{server: prod, default_graph: kb}}
            aliases: {{all: {{server: prod, graph: hr, query: people}}}}
        """)
        home.login(url=None)
        home.ok("setup", "omnigraph")
        run = ("exec", "--server", "prod", "--proxy", "--read-only", "--", "omnigraph")
        for arguments in ("query people", "query people --target prod --graph hr", "alias all"):
            assert "Ada" in home.ok(*run, *arguments.split())
        for arguments in ("mutate add_person", "mutate add_person --target prod --graph kb"):
            assert (
                "forbidden: this proxy is read-only (none)"
                in home.cred(*run, *arguments.split()).stderr
            )
        assert [
            (seen.path.split("/")[2], seen.token)
            for seen in server.requests
            if seen.method == "POST"
        ] == [
            ("kb", "T"),
            ("hr", "T"),
            ("hr", "T"),
        ]


def test_the_form_of_the_temporary_config_suits_the_omnigraph_that_will_run(home):
    def form(*command):
        return (
            "targets"
            if "targets"
            in yaml.safe_load(home.ok("exec", "--server", "prod", "--proxy", "--", *command))
            else "servers"
        )

    show = 'cat "$OMNIGRAPH_HOME/config.yaml"'
    home.login()
    assert form("sh", "-c", show) == "servers"
    home.ok("setup", "omnigraph")
    assert form("sh", "-c", show) == "targets"
    install_version(home, "0.13.0")
    assert form("sh", "-c", show) == "servers"
    script = f'#!/bin/sh\nif [ "$1" ]; then echo omnigraph 0.14.0; else {show}; fi\n'
    write(home.cwd / "new" / "omnigraph", script, 0o700)
    assert form("new/omnigraph") == "targets"


@pytest.mark.parametrize("chosen", [True, False], ids=["OMNIGRAPH_HOME", "the default home"])
def test_our_commands_inside_keep_the_users_home_and_the_temporary_one_goes(home, chosen):
    home.env["OMNIGRAPH_HOME"] = home.path if chosen else None
    home.login()
    inner = 'omnigraph-cred daemon stop >&2; echo I | omnigraph-cred login inner --url https://i.test >&2; echo "$OMNIGRAPH_HOME"; stat -c %a "$OMNIGRAPH_HOME"'
    twice = (
        "exec",
        "--server",
        "prod",
        "--proxy",
        "--",
        "omnigraph-cred",
        "exec",
        "--server",
        "prod",
        "--proxy",
    )
    temporary, mode = home.ok(*twice, "--", "sh", "-ec", inner).split()
    assert (home.token("inner"), os.path.exists(temporary), mode) == ("I", False, "700")


@pytest.fixture
def proxy(home):
    with NewerServer(token="T") as server:
        home.login(url=server.url)

        def start(*flags):
            told = json.loads(
                home.spawn("omnigraph-cred", "proxy", "prod", "--json", *flags).stdout.readline()
            )
            return (
                httpx.Client(base_url=told["url"], headers={HEADER: "0.14"}),
                told["token"],
                server,
            )

        yield start


@pytest.mark.parametrize("flags", [(), ("--read-only",)], ids=["plain", "read-only"])
def test_the_proxy_takes_health_checks_its_secret_in_the_url_and_a_repeated_graph(proxy, flags):
    client, secret, server = proxy(*flags)
    for path in ("/schema", f"/{secret[:-1]}/graphs/kb/schema", f"/graphs/{secret}/schema"):
        assert decoded_error(client.get(path), "0.14")["code"] == "unauthorized"
    for path in ("/healthz", "/graphs/kb/healthz", f"/{secret}/healthz"):
        assert client.head(path).headers[HEADER] == "0.14"
    assert client.get(f"/{secret}/graphs/kb/graphs/kb/schema").status_code == 200
    assert [(seen.path, seen.token) for seen in server.requests] == [("/graphs/kb/schema", "T")]
    assert {seen.path for seen in server.probes} == {"/healthz"}


def test_read_only_passes_the_newer_reads_and_nothing_else(proxy):
    client, secret, server = proxy("--read-only")
    others = [
        ("POST /mcp", {}, [("?",)]),
        ("POST /query", {"query": "branch delete dev"}, [("?",)]),
    ]
    for line, body, needs in CASES_0_14 + others:
        method, path = line.split()
        server.requests.clear()
        status = client.request(method, f"/{secret}/graphs/kb{path}", json=body).status_code
        arrived = f"/graphs/kb{path}" in [seen.path for seen in server.requests]
        is_read = {need[0] for need in needs} <= {"read", "invoke_query"}
        assert (status == 200, arrived) == (is_read, is_read) and status in (200, 400, 403), line


def test_only_a_plain_proxy_forwards_to_an_unknown_contract(proxy):
    for flags, status in (((), 200), (("--read-only",), 502)):
        client, secret, server = proxy(*flags)
        server.contract = "0.15"
        assert (
            client.get(f"/{secret}/graphs/kb/schema", headers={HEADER: "0.15"}).status_code
            == status
        )
    assert len(server.requests) == 1


@pytest.mark.parametrize("proxy", [[], ["--proxy"]])
def test_the_callers_graph_and_branch_beat_the_config_but_not_a_flag(home, proxy):
    home.login()
    home.project("defaults: {graph: prod/kb, branch: dev}")
    names = ("OMNIGRAPH_GRAPH_ID", "OMNIGRAPH_DEFAULT_BRANCH")

    def given(*flags, url):
        found = variables(home, *proxy, *flags, env=CALLERS | {"OMNIGRAPH_BASE_URL": url})
        return [found[name] for name in names]

    assert given(url=None) == given(url=f"{URL}/") == ["their-graph", "their-branch"]
    assert given(url="https://theirs.test") == ["kb", "dev"]
    assert given("--graph", "prod/hr", "--branch", "x", url=URL) == ["hr", "x"]
    assert given("--graph", "prod/hr", url=URL) == ["hr", "dev"]


def test_a_command_that_gets_the_token_keeps_a_text_that_quotes_it(home):
    home.login(token="own-token")
    env = {"OMNIGRAPH_TOKEN_OTHER": "other-token", "THEIRS": "Authorization: Bearer other-token"}
    env |= {"OURS": "Authorization: Bearer own-token", "BARE": "Bearer own-token"}
    assert env.keys() & variables(home, env=env).keys() == {"OURS", "BARE"}
    assert not env.keys() & variables(home, "--proxy", env=env).keys()
