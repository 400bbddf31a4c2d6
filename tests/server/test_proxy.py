import json

import httpx
import pytest

from tests.support.routes import CASES


@pytest.fixture
def start(home, upstream):
    home.login(token="marked", url=f"{upstream.url}")

    def run(*flags):
        told = json.loads(
            home.spawn("omnigraph-cred", "proxy", "prod", "--json", *flags).stdout.readline()
        )
        return httpx.Client(
            base_url=told["url"], headers={"authorization": f"Bearer {told['token']}"}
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
        for target in (f"{other.url}/x", "/%2e%2e/x", "//x"):
            assert proxy.get("/", extensions={"target": target.encode()}).status_code == 400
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
