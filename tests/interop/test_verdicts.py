"""The gate's verdict beside the real server's own, under the same policy."""

import itertools

import pytest

from tests.support.gate import Gate, tokens_for
from tests.support.home import Home
from tests.support.routes import INSERT, MATCH

ROW = '{"type": "Person", "data": {"name": "Loaded"}}'
_numbers = itertools.count()

# A request for each route that this release has. NEW is a branch that does not exist yet.
REQUESTS = [
    ("GET /graphs", None),
    *(
        (f"GET {path}", None)
        for path in ("/schema", "/branches", "/queries", "/snapshot", "/commits/COMMIT")
    ),
    *(
        (f"GET {path}?branch={branch}", None)
        for path in ("/snapshot", "/commits")
        for branch in ("main", "dev")
    ),
    *(
        (f"POST {path}", body | branch)
        for branch in ({}, {"branch": "dev"})
        for path, body in (
            ("/query", {"query": MATCH}),
            ("/read", {"query_source": MATCH}),
            ("/mutate", {"query": INSERT}),
            ("/change", {"query_source": INSERT}),
            ("/queries/people", {}),
            ("/queries/add", {"params": {"name": "Eve"}}),
            ("/export", {}),
            ("/load", {"data": ROW}),
            ("/ingest", {"data": ROW}),
        )
    ),
    ("POST /queries/unknown", {}),
    ("POST /load", {"data": ROW, "branch": "NEW", "from": "main"}),
    ("POST /schema/apply", {"schema_source": "SCHEMA"}),
    ("POST /branches", {"name": "NEW"}),
    ("POST /branches", {"name": "NEW", "from": "dev"}),
    ("POST /branches", {"name": "main", "from": "dev"}),
    ("POST /branches/merge", {"source": "NEW"}),
    ("POST /branches/merge", {"source": "main", "target": "NEW"}),
    ("DELETE /branches/NEW", None),
    ("DELETE /branches/main", None),
]

# Where the two differ, and for whom. docs/reference/gate.md names each of these.
DIFFERENCES = [
    ("POST /query", {"query": MATCH, "snapshot": "COMMIT"}, {"keeper": (True, False)}),
    ("POST /queries/people", {"snapshot": "COMMIT"}, {"keeper": (True, False)}),
    # The server answers 404 before it asks its policy, and the gate cannot know that it will.
    (
        "POST /load",
        {"data": ROW, "branch": "NEW"},
        dict.fromkeys(("reader", "writer", "invoker", "keeper", "nobody"), (True, False)),
    ),
    # This release asks for a grant on every branch. From 0.10 the server asks for main, as we do.
    ("GET /commits", None, {"keeper": (False, True)}),
]


@pytest.fixture(scope="module")
def gate(tmp_path_factory, real):
    home = Home(tmp_path_factory.mktemp("gate"))
    try:
        tokens_for(home, *real.actors)
        home.login("backend", "token-of-gate", real.url)
        yield Gate(home, "backend", "--cluster", real.cluster)
    finally:
        home.close()


def verdicts(real, gate, line, body):
    """For each actor, whether the server and the gate let the request past their policy."""
    commit = real.ask("GET", "/graphs/kb/commits?branch=main").json()["commits"][0][
        "graph_commit_id"
    ]

    def passes(party, actor):
        values = {"NEW": f"new{next(_numbers)}", "COMMIT": commit, "SCHEMA": real.schema}
        method, path = line.replace("NEW", values["NEW"]).replace("COMMIT", commit).split()
        fields = body and {key: values.get(str(value), value) for key, value in body.items()}
        answer = party.ask(
            method, path if path == "/graphs" else f"/graphs/kb{path}", actor, json=fields
        )
        assert answer.status_code not in (400, 415, 422, 502) or "/branches" in path, answer.text
        is_hidden = answer.status_code == 404 and "stored query not found" in answer.text
        return answer.status_code not in (401, 403) and not is_hidden

    return {
        actor: (passes(real, actor), passes(gate, actor))
        for actor in (*real.actors, "stranger", None)
    }


def differing(found):
    return {actor: pair for actor, pair in found.items() if pair[0] != pair[1]}


@pytest.mark.parametrize(
    ("line", "body"), REQUESTS, ids=[f"{line} {list(body or ())}" for line, body in REQUESTS]
)
def test_the_gate_decides_as_the_server_does(real, gate, line, body):
    found = verdicts(real, gate, line, body)
    assert differing(found) == {}
    assert found["nobody"] == (False, False) and found["ada"][0] == ("unknown" not in line)


@pytest.mark.parametrize(
    ("line", "body", "expected"), DIFFERENCES, ids=[case[0] for case in DIFFERENCES]
)
def test_it_differs_only_where_the_manual_says(real, gate, line, body, expected):
    assert differing(verdicts(real, gate, line, body)) == expected


def test_the_requests_cover_every_route_of_the_real_server(real):
    described = real.ask("GET", "/openapi.json").json()["paths"]
    routes = {
        f"{method.upper()} {path.removeprefix('/graphs/{graph_id}')}"
        for path, methods in described.items()
        for method in methods
    }
    named = {"COMMIT": "{commit_id}", "NEW": "{branch}", "people": "{name}"}
    tried = {line.partition("?")[0] for line, _ in REQUESTS}
    tried = {"/".join(named.get(part, part) for part in line.split("/")) for line in tried}
    assert routes - tried == {"GET /healthz"}


def test_a_mutation_on_a_reading_route_changes_nothing_even_without_the_gate(real):
    """The gate relies on this for a text that it cannot classify."""
    text = 'query q() { insert Person { name: "Smuggled" } }'
    for path, key in (("/query", "query"), ("/read", "query_source")):
        assert real.ask("POST", f"/graphs/kb{path}", json={key: text}).status_code == 400
    assert "Smuggled" not in real.people()
