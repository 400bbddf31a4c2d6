"""Every route, allowed and denied, through a real gate."""

import json
import re
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from examples.upstream import Upstream
from omnigraph_cred.omnigraph_api import requests, routes
from omnigraph_cred.omnigraph_api.contracts import NO_CONTRACT
from omnigraph_cred.omnigraph_api.errors import Refusal
from tests.support.gate import Gate, head, policy, tokens_for
from tests.support.home import Home, write
from tests.support.routes import CASES

ACTIONS = [
    "read",
    "export",
    "change",
    "schema_apply",
    "branch_create",
    "branch_delete",
    "branch_merge",
    "invoke_query",
]
GRANTS = {
    "all": " ".join(ACTIONS),
    "devs": " ".join(f"{a}:unprotected" if a != "invoke_query" else a for a in ACTIONS),
    "invoker": "invoke_query",
    **{f"no_{action}": " ".join(set(ACTIONS) - {action}) for action in ACTIONS},
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("gate"))
    try:
        with Upstream() as upstream:
            tokens_for(home, *GRANTS)
            write(home.cwd / "policy.yaml", policy(**GRANTS))
            write(home.cwd / "server.yaml", policy(all="graph_list"))
            home.project(
                "graphs: {kb: {storage: s, policy: {file: policy.yaml}}}\nserve: {policy: {file: server.yaml}}"
            )
            home.login("backend", "the gate's", upstream.url)
            yield Gate(home, "backend"), upstream
    finally:
        home.close()


@pytest.fixture
def gate(running):
    return running[0]


@pytest.fixture
def upstream(running):
    running[1].requests.clear()
    running[1].script = None
    return running[1]


def test_the_cases_cover_the_whole_table():
    covered = {
        requests.match(NO_CONTRACT, line.split()[0], requests.split(line.split()[1].encode())).route
        for line, _, _ in CASES
    }
    assert covered == set(routes.GRAPH_ROUTES)


@pytest.mark.parametrize("prefix", ["", "/graphs/kb"], ids=["flat", "nested"])
@pytest.mark.parametrize(("line", "body", "needs"), CASES, ids=[case[0] for case in CASES])
def test_a_route_passes_with_what_it_needs_and_never_without(
    gate, upstream, prefix, line, body, needs
):
    method, path = line.split()

    def arrived():
        return [
            seen
            for seen in upstream.requests
            if (seen.method, seen.path) == (method, f"/graphs/kb{path}")
        ]

    assert (
        gate.status(method, prefix + path, json=body)
        == gate.status(method, prefix + path, "stranger", json=body)
        == 401
    )
    assert upstream.requests == []
    for action, _, _ in needs:
        assert gate.status(method, prefix + path, f"no_{action}", json=body) == (
            404 if action == "invoke_query" else 403
        )
    assert arrived() == []
    assert gate.status(method, prefix + path, "all", json=body) == 200
    (seen,) = arrived()
    assert (seen.token, seen.headers["x-omnigraph-actor"], seen.json if seen.body else None) == (
        "the gate's",
        "all",
        body,
    )
    logged = [
        (
            d["action"],
            d["branch"],
            d["target_branch"],
            d["actor"],
            d["graph"],
            d["outcome"],
            d["rule"],
        )
        for d in gate.events("decision")[-len(needs) :]
    ]
    assert logged == [(*need, "all", "kb", "allow", f"all-{need[0]}") for need in needs]
    only_unprotected = all(
        (target or branch) not in (None, "main")
        for action, branch, target in needs
        if action != "invoke_query"
    )
    assert gate.status(method, prefix + path, "devs", json=body) == (
        200 if only_unprotected else 403
    )


def test_the_roots_routes(gate, upstream):
    assert gate.status("GET", "/healthz") == gate.status("GET", "/openapi.json") == 200
    assert [(seen.path, seen.token) for seen in upstream.requests] == [
        ("/healthz", None),
        ("/openapi.json", None),
    ]
    assert [gate.status("GET", "/graphs", actor) for actor in (None, "devs")] == [401, 403]
    assert gate.ask("GET", "/graphs", "all").json() == {
        "graphs": [{"graph_id": "kb", "uri": f"{gate.url}/graphs/kb"}]
    }


@pytest.mark.parametrize(
    ("line", "status", "code"),
    [
        *(
            (f"GET {path}", 404, "not_found")
            for path in (
                "/",
                "/admin",
                "/graphs/kb",
                "/graphs/kb/healthz",
                "/graphs/hr/schema",
                "/Schema",
                "/%73chema",
                "/graphs/kb/graphs/kb/schema",
                "/.well-known/oauth-protected-resource",
            )
        ),
        *(
            (line, 405, "method_not_allowed")
            for line in (
                "GET /mutate",
                "PUT /branches",
                "POST /graphs",
                "POST /healthz",
                "OPTIONS /query",
            )
        ),
    ],
)
def test_what_the_table_lacks_is_never_forwarded(gate, upstream, line, status, code):
    answer = gate.ask(*line.split(), "all")
    assert (answer.status_code, answer.json()["code"], upstream.requests) == (status, code, [])
    assert set(answer.json()) == {"error", "code"} and ("allow" in answer.headers) == (
        status == 405
    )


def test_a_stranger_cannot_tell_which_graphs_exist(gate):
    answer = gate.ask("GET", "/graphs/hr/schema")
    assert (answer.status_code, answer.json()["code"]) == (401, "unauthorized")
    assert answer.headers["www-authenticate"].startswith("Bearer")


BODIES = [
    *(
        b"",
        b"[]",
        b'"x"',
        b"{",
        b"{}{}",
        b"\xef\xbb\xbf{}",
        "{}".encode("utf-16"),
        b'{"a":NaN}',
        b"[" * 100_000,
    ),
    *(
        b'{"branch":"dev","branch":"main"}',
        b'{"branch":"dev","br\\u0061nch":"main"}',
        b'{"params":{"a":1,"a":2}}',
    ),
    *(
        b'{"branch":1}',
        b'{"branch":["dev"]}',
        b'{"branch":{}}',
        b'{"branch":""}',
        b'{"branch":"\\ud800"}',
    ),
    *(
        b'{"branch":" main"}',
        b'{"branch":"main\\n"}',
        b'{"branch":"main\\u00a0"}',
        b'{"branch":"dev","snapshot":"s"}',
    ),
]
TARGETS = [
    *(
        "/snapshot?branch=dev&branch=main",
        "/snapshot?branch=dev&%62ranch=main",
        "/changes?branch=a&branch=b",
    ),
    *(
        "/snapshot?branch=+main",
        "/snapshot?branch=",
        "/snapshot?branch=%ff",
        "/snapshot?branch=%m",
        "/snapshot?a=1;branch=dev",
    ),
    *(
        "/snapshot?x=#&branch=dev",
        "/blob?branch=dev&snapshot=s",
        "//schema",
        "/schema/",
        "/graphs//schema",
        "/./schema",
    ),
    *(
        "/commits/..",
        "/commits/%2e%2E",
        "/commits/..;",
        "/commits/a%2F..%2F..",
        "/commits/a%2Fchanges",
        "/commits/a\\b",
    ),
    *("/graphs/kb/../hr/schema", "http://user@elsewhere/schema"),
]
TWO_READINGS = [
    *(head("POST /query", "all", body=body) for body in BODIES),
    *(head(f"GET {target}", "all") for target in TARGETS),
    head("DELETE /branches/%20main", "all"),
    head("POST /branches", "all", body=b'{"from":"dev"}'),
    head("POST /branches/merge", "all", body=b'{"source":"a","delete_branch":"yes"}'),
    head("GET /schema", "all", body=b"{}"),
    head("POST /query", "all", "Content-Encoding: gzip", body=b"{}"),
    head("POST /query", "all", "Content-Length: 3", body=b"{}"),
    head("POST /query", "all", "Transfer-Encoding: chunked", body=b"2\r\n{}\r\n0\r\n\r\n"),
    head("POST /query", "all", "Transfer-Encoding: gzip, chunked"),
    head("POST /query", "all", "Transfer-Encoding: chunked") + b"nonsense\r\n",
    head("GET /schema", "all", "Authorization: Bearer token-of-devs"),
    head("GET /schema", "all", "Host: second"),
    b"nonsense\r\n\r\n",
]


@pytest.mark.parametrize("request_bytes", TWO_READINGS, ids=range(len(TWO_READINGS)))
def test_a_request_with_two_readings_is_refused(gate, upstream, request_bytes):
    assert gate.raw_status(request_bytes) == 400 and upstream.requests == []


@given(
    st.lists(
        st.sampled_from(
            [
                *"/.?#%;\\&=",
                "%2e",
                "%2F",
                "%5c",
                "graphs",
                "/graphs/kb",
                "/commits",
                "/branches",
                "a",
            ]
        ),
        max_size=8,
    )
)
def test_no_target_that_is_matched_can_leave_its_graph(pieces):
    for method in ("GET", "DELETE"):
        try:
            match = requests.match(
                NO_CONTRACT,
                method,
                requests.split(("/" + "".join(pieces).removeprefix("/")).encode()),
            )
        except Refusal:
            continue
        assert not {"", ".", ".."} & set(
            re.split(r"[/\\]", unquote(match.rest.partition("?")[0]))[1:]
        )


def test_a_denied_stored_query_cannot_be_told_from_an_unknown_one(gate, upstream):
    def answer(name, actor):
        with gate.open(
            head(f"POST /queries/{name}", actor, "Connection: close", body=b"{}")
        ) as connection:
            return re.sub(rb"(?m)^(x-request-id|date): .*", b"", connection.makefile("rb").read())

    hidden = answer("people", "no_invoke_query")
    assert hidden == answer("add_person", "no_invoke_query") == answer("nothing", "no_invoke_query")
    assert hidden == answer("nothing", "no_change") == answer("nothing", "no_read")
    assert not [seen for seen in upstream.requests if seen.method == "POST"]
    assert hidden.split(b"\r\n\r\n")[1] == answer("nothing", "all").split(b"\r\n\r\n")[1]
    assert [
        gate.status("POST", f"/queries/{name}", "invoker") for name in ("people", "add_person")
    ] == [403, 403]


def test_a_load_needs_branch_create_if_the_upstream_will_not_list_its_branches(gate, upstream):
    upstream.script = lambda seen: (403, {}) if seen.method == "GET" else None
    assert gate.status("POST", "/load", "no_branch_create", json={"branch": "dev"}) == 403


@pytest.mark.parametrize(
    ("path", "limit"), [("/query", 1), ("/ingest", 32), ("/load", 32), ("/load/ndjson", 32)]
)
def test_a_body_stops_at_its_limit(gate, upstream, path, limit):
    body = json.dumps({"data": ""}).encode().ljust(limit << 20)
    assert gate.status("POST", path, "all", content=body + b" ") == 413
    assert gate.status("POST", path, "all", content=iter([body, b" "])) == 413
    assert upstream.requests == []
    assert (
        gate.status("POST", path, "all", content=iter([body])) == 200
        and upstream.requests[-1].body == body
    )


def test_authentication_comes_before_the_body(gate):
    waiting = ("Content-Length: 9", "Expect: 100-continue")
    assert gate.raw_status(head("POST /query", "stranger", *waiting)) == 401
    assert gate.raw_status(head("POST /load/ndjson", "no_change", *waiting)) == 403
    assert gate.raw_status(head("POST /query", "all", *waiting)) == 100
    assert gate.raw_status(head("POST /query", "stranger", body=b"not JSON")) == 401


@pytest.mark.parametrize(
    ("path", "successor"), [("/read", "/query"), ("/graphs/kb/change", "/graphs/kb/mutate")]
)
def test_a_deprecated_route_names_its_successor(gate, path, successor):
    headers = gate.ask("POST", path, "all", json={}).headers
    assert (headers["deprecation"], headers["link"]) == (
        "true",
        f'<{successor}>; rel="successor-version"',
    )


def test_only_end_to_end_headers_pass_and_the_upstreams_answer_is_unchanged(gate, upstream):
    upstream.script = lambda _: (
        409,
        b"its own",
        {"etag": "e", "keep-alive": "1", "content-type": "text/x"},
    )
    dropped = {
        "X_Omnigraph_Actor": "x",
        "X-Hop": "x",
        "TE": "trailers",
        "Proxy-Authorization": "x",
        "X-HTTP-Method-Override": "DELETE",
    }
    sent = dropped | {
        "X-Omnigraph-Actor": "root",
        "Connection": "x-hop, x-omnigraph-actor",
        "Range": "bytes=1-",
    }
    answer = gate.ask("GET", "/blob", "all", headers=sent)
    assert (answer.status_code, answer.content, answer.headers["etag"]) == (409, b"its own", "e")
    assert "keep-alive" not in answer.headers
    headers = upstream.requests[0].headers
    assert not [name for name in dropped if name in headers] and "token-of" not in str(headers)
    assert (headers.get_all("x-omnigraph-actor"), headers["range"]) == (["all"], "bytes=1-")


def test_only_strings_may_make_a_load_large(gate, upstream):
    assert gate.status("POST", "/load", "all", content=b'{"a":[' + b"[]," * 10**6 + b"0]}") == 413
    for keys in (b'"a":1,' * 10**6, b'"branch":"dev","branch":"main",'):
        assert (
            gate.status("POST", "/load", "all", content=b'{%b"data":"%b"}' % (keys, b"x" * 2**21))
            == 400
        )
    assert upstream.requests == []


def test_an_upstream_that_fails_a_look_up_is_not_mistaken_for_policy(gate, upstream):
    upstream.script = lambda _: (500, {})
    assert gate.status("POST", "/load", "no_branch_create", json={}) == 502
    assert "did not list its branches" in gate.events("warning")[-1]["message"]
