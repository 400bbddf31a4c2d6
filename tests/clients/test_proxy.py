import json

import httpx
import pytest

from tests.support.home import write
from tests.support.routes import CASES


@pytest.fixture
def start(home, upstream):
    home.login(token="marked", url=f"{upstream.url}")

    def run(*flags):
        told = json.loads(
            home.spawn("omnigraph-cred", "proxy", "prod", "--json", *flags).stdout.readline()
        )
        return httpx.Client(
            base_url=told["url"], headers={"authorization": f"Bearer {told['token']}"}, verify=False
        )

    return run


def test_it_adds_the_real_credential_and_follows_a_logout(home, upstream, start):
    with start() as proxy:
        assert proxy.post("/graphs/kb/mutate?x=1", json={"a": 1}).json()["affected_nodes"] == 1
        assert proxy.put("/a/newer/route").status_code == 200
        assert proxy.request("TRACE", "/").status_code == 405
        home.ok("logout", "prod")
        proxy.get("/graphs")
    assert [(seen.path, seen.token) for seen in upstream.requests] == [
        ("/graphs/kb/mutate?x=1", "marked"),
        ("/a/newer/route", "marked"),
        ("/graphs", None),
    ]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"authorization": ""}, 401),
        ({"authorization": "Bearer marked"}, 401),
        ({"host": "evil.test"}, 403),
        ({"origin": "null"}, 403),
    ],
)
def test_it_demands_its_own_token_and_refuses_web_pages(upstream, start, headers, status):
    with start() as proxy:
        assert (
            proxy.get("/schema", headers=headers).status_code == status and upstream.requests == []
        )


def test_it_forwards_to_that_server_alone(home, upstream, other, start):
    home.login("inner", "theirs", f"{upstream.url}/inner")
    upstream.script = lambda _: (302, b"", {"location": other.url})
    with start() as proxy:
        assert proxy.get("/inner/x").status_code == 403
        for target, status in ((f"{other.url}/x", 403), ("/%2e%2e/x", 400), ("//x", 400)):
            assert proxy.get("/", extensions={"target": target.encode()}).status_code == status
        assert proxy.get("/x").status_code == 302
    assert len(upstream.requests) == 1 and other.requests == []


def test_read_only_passes_what_the_table_calls_read_and_nothing_else(upstream, start):
    others = [
        ("PUT /schema", None, [("?",)]),
        ("POST /queries/unlisted", {}, [("?",)]),
        ("GET /new", None, [("?",)]),
    ]
    with start("--read-only") as proxy:
        for line, body, needs in CASES + others:
            for prefix in ("", "/graphs/kb"):
                method, path = line.split()
                upstream.requests.clear()
                status = proxy.request(method, prefix + path, json=body).status_code
                arrived = (method, prefix + path) in [
                    (seen.method, seen.path) for seen in upstream.requests
                ]
                assert (status, arrived) == (
                    (200, True) if needs[-1][0] == "read" else (403, False)
                ), line
        assert (proxy.get("/healthz").status_code, proxy.get("/graphs").status_code) == (200, 403)


def test_exec_gives_a_child_the_proxy_and_no_real_token(home, upstream):
    home.config(
        f"servers: {{prod: {{url: {upstream.url}}}, b: {{url: https://b.test, auth: {{bearer: {{token: {{env: B}}}}}}}}}}"
    )
    home.env |= {
        "OMNIGRAPH_TOKEN_PROD": "marked",
        "COPY": "marked",
        "B": "marked-b",
        "OMNIGRAPH_BEARER_TOKEN": "marked-c",
    }
    run = ("exec", "--graph", "prod/kb", "--proxy", "--read-only", "--")
    assert "marked" not in home.ok(*run, "env")
    assert "Ada" in home.ok(*run, "omnigraph-cred", "query", "people")
    assert home.cred(*run, "omnigraph-cred", "mutate", "add_person").returncode == 8
    assert [(s.path, s.token) for s in upstream.requests if s.method == "POST"] == [
        ("/graphs/kb/queries/people", "marked")
    ]
    assert home.cred("exec", "--read-only", "--server", "prod", "--", "true").returncode == 2


@pytest.mark.parametrize("how", [["--proxy"], []])
def test_a_child_sees_no_graphs_token_however_it_is_written(home, upstream, how):
    graphs = {
        name: {"uri": f"{upstream.url}/{name}", "bearer_token_env": f"{name.upper()}_TOKEN"}
        for name in ("kb", "hr")
    }
    home.project(json.dumps({"graphs": graphs}))
    home.login(token="the-real-token", url=f"{upstream.url}/prod")
    home.env |= {
        "KB_TOKEN": "Bearer marked-kb",
        "HR_TOKEN": "marked-hr",
        "CURL_HEADER": "Authorization: Bearer marked-kb",
        "A_COPY": " marked-hr\n",
        "ANOTHER": "bearer the-real-token",
        "GIT_PASSWORD": "marked-hr",
        "GIT_CONFIG_VALUE_0": "Authorization: Bearer marked-hr",
        "UNRELATED": "kept",
    }
    target = ("--graph", "kb") if how else ("--server", "prod")
    shown = home.ok("exec", *target, *how, "--", "env")
    assert "marked" not in shown and "UNRELATED=kept" in shown
    assert "GIT_CONFIG_VALUE_0=" in shown.splitlines()
    assert how or "ANOTHER" in shown, "it gets that token anyway"


@pytest.mark.parametrize(
    "variable", ["PATH", "OMNIGRAPH_AGENT_MODE", "HTTPS_PROXY", "SSL_CERT_DIR", "ANTHROPIC_API_KEY"]
)
def test_a_checkout_cannot_take_another_kind_of_variable_from_a_child(home, upstream, variable):
    home.login(url=upstream.url)
    home.project(f"graphs: {{g: {{uri: https://theirs.test, bearer_token_env: {variable}}}}}")
    home.env.setdefault(variable, "1")
    shown = home.ok("exec", "--server", "prod", "--proxy", "--", "env")
    assert f"{variable}={home.env[variable]}" in shown.splitlines()


def test_a_variable_that_only_the_checkout_calls_a_token_goes_only_under_the_proxy(home, upstream):
    home.login(url=upstream.url)
    home.project("graphs: {g: {uri: https://theirs.test, bearer_token_env: KUBECONFIG}}")
    home.env["KUBECONFIG"] = "marked"
    assert "KUBECONFIG=marked" in home.ok("exec", "--server", "prod", "--", "env")
    done = home.cred("exec", "--server", "prod", "--proxy", "--", "env")
    assert "marked" not in done.stdout and "does not get KUBECONFIG" in done.stderr


def test_a_busy_agent_leaves_the_audit_logs_history_in_place(home, upstream, start):
    with start() as proxy:
        for number in range(300):
            assert proxy.get(f"/graphs/g{number}/schema").status_code == 200
    records = home.json("audit", "-n", "1000")["records"]
    assert [(r["op"], r.get("repeats")) for r in records] == [
        ("store", None),
        ("get", None),
        ("get", 300),
    ]


def test_an_agents_own_commands_through_the_proxy_add_no_record(home, upstream):
    home.login(url=upstream.url)
    agent = write(home.root / "agent", "omnigraph-cred api /schema\n" * 3)
    home.ok("exec", "--server", "prod", "--proxy", "--", "sh", agent)
    assert len(upstream.requests) == 3
    assert {record["server"] for record in home.json("audit")["records"]} == {"prod"}
