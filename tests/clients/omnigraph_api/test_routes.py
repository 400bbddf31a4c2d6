"""What holds for every route of every release. Only `API` lists facts that no rule implies."""

import itertools
import json
import re
from urllib.parse import urlencode

import pytest

from omnigraph_cred.omnigraph_api import reading, requests, routes
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS, NEWEST, NO_CONTRACT
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.releases import SCOPE_OF, SERVER_ACTIONS
from tests.support.routes import CASES, CASES_0_14, INSERT, MATCH

MIB = 1 << 20
FEED = "page_token limit kind type op"
CELL = "entity type id property branch"
GQ = "query name params branch"
OLD_GQ = "query_source query_name"
STORED = "params branch snapshot expect_mutation"

# A route, its fields, and the releases that have both. 11 stands for all up to 0.11.
API = [
    ("GET HEAD /healthz", "", 11, 14),
    ("GET HEAD /readyz", "", 11, 14),
    ("GET /openapi.json", "", 11, 14),
    ("GET /graphs", "", 11, 14),
    ("GET /graphs/discovery", "", 12, 14),
    ("GET /cluster/deployments", "", 12, 14),
    ("GET /cluster/deployments/{id}", "", 12, 14),
    ("POST /cluster/deployments", "deployment deployment_id", 12, 14),
    ("POST /cluster/plan", "deployment", 13, 14),
    ("POST /query", f"{GQ} snapshot", 11, 14),
    ("POST /query", "settings", 12, 14),
    ("POST /read", f"{OLD_GQ} params branch snapshot", 11, 12),
    ("POST /change", f"{GQ} {OLD_GQ}", 11, 12),
    *(
        (f"POST {path}", *rest)
        for path in ("/mutate", "/mutate/if-graph-commit")
        for rest in ((GQ, 11, 14), (OLD_GQ, 11, 12), ("settings", 12, 14))
    ),
    ("GET /queries", "", 11, 14),
    ("POST /queries/{name}", STORED, 11, 14),
    ("POST /queries/{name}/if-graph-commit", STORED, 11, 14),
    ("GET /schema", "", 11, 14),
    ("POST /schema/apply", "schema_source allow_data_loss", 11, 12),
    ("GET /snapshot", "branch", 11, 14),
    ("GET /access", "branch target_branch", 14, 14),
    ("POST /export", "branch type_names", 11, 14),
    ("POST /ingest", "branch from mode data", 11, 12),
    ("POST /load", "branch from mode data", 11, 14),
    ("POST /load/ndjson", "branch from mode", 11, 14),
    ("GET HEAD /blob", f"{CELL} snapshot", 11, 14),
    ("PUT DELETE /blob", CELL, 14, 14),
    ("GET /branches", "", 11, 14),
    ("GET /branches", "detailed", 14, 14),
    ("POST /branches", "name from", 11, 14),
    ("POST /branches", "from_commit", 14, 14),
    ("DELETE /branches/{branch}", "", 11, 14),
    ("POST /branches/merge", "source target delete_branch", 11, 14),
    ("POST /branches/merge", "settings", 12, 14),
    ("POST /branches/merge", "as_commit dry_run", 14, 14),
    ("GET /branches/diff", f"source target {FEED}", 14, 14),
    ("GET /branches/merge-base", "source target", 14, 14),
    ("GET /diff", f"from to {FEED}", 14, 14),
    ("GET /commits", "branch", 11, 14),
    ("GET /commits", "listing limit page_token", 14, 14),
    ("GET /commits/{id}", "", 11, 14),
    ("DELETE /commits/{id}", "", 14, 14),
    ("POST /commits/{id}/publish", "", 14, 14),
    ("GET /commits/{id}/changes", FEED, 11, 14),
    ("GET /commits/{id}/changes", "set", 12, 14),
    ("GET /changes", f"branch cursor start {FEED}", 11, 14),
    ("GET /changes", "set", 12, 14),
    ("POST /changes/baseline", "branch kind type op", 11, 14),
    ("POST /operations/optimize", "operation_id datasets tables max_gate_hold_ms", 14, 14),
    ("POST /operations/{id}/cancel", "", 14, 14),
    ("GET /operations/{id}", "", 14, 14),
]
REQUIRED = {"name": "n", "source": "s", "from": "f", "to": "t"}


def routes_of(contract):
    return contract.root.routes + contract.graph.routes


EVERY_ROUTE = list(dict.fromkeys(itertools.chain(*map(routes_of, CONTRACTS.values()))))


def needs_of(route, **fields):
    required = {key: value for key, value in REQUIRED.items() if key in route.takes}
    return route.needs(required | ({"branch": "b"} if "{branch}" in route.path else {}) | fields)


def read(contract, line, body=None):
    method, path = line.split()
    match = requests.match(contract, method, requests.split(path.encode()))
    return reading.read(match, b"" if body is None else json.dumps(body).encode())


@pytest.mark.parametrize("release", [11, 12, 13, 14])
def test_a_release_has_its_routes_and_fields_and_no_other(release):
    expected = {}
    for line, fields, first, last in API:
        *methods, path = line.split()
        for method in methods if first <= release <= last else ():
            expected.setdefault((method, path), set()).update(fields.split())
    contract = CONTRACTS.get(f"0.{release}", NO_CONTRACT)
    assert {(r.method, r.path): set(r.takes) for r in routes_of(contract)} == expected


@pytest.mark.parametrize(("contract", "cases"), [(NO_CONTRACT, CASES), (NEWEST, CASES_0_14)])
def test_each_example_needs_what_it_says(contract, cases):
    for line, body, needed in cases:
        # What a stored query does, and whether a load makes its branch, is for the upstream to say.
        is_partial = re.search("/queries/|/load", line)
        assert read(contract, line, body).needs == (needed[:1] if is_partial else needed), line


def test_a_route_keeps_its_meaning_from_one_release_to_the_next():
    def meaning(route):
        return route.kind, route.writes, route.reads, needs_of(route)

    first = {}
    for route in EVERY_ROUTE:
        assert meaning(route) == first.setdefault((route.method, route.path), meaning(route))


def test_only_these_routes_need_no_grant():
    assert {(r.path, r.kind) for r in EVERY_ROUTE if not needs_of(r)} == {
        ("/healthz", "health"),
        ("/readyz", "health"),
        ("/openapi.json", "public"),
        ("/graphs/discovery", "discovery"),
        ("/access", "access"),
    }


def test_a_need_has_an_action_that_a_policy_can_grant_where_its_route_is():
    for contract in CONTRACTS.values():
        for route in routes_of(contract):
            for need in needs_of(route):
                assert need.action in SCOPE_OF
                assert (need.action in SERVER_ACTIONS) == (route in contract.root.routes)
                assert (need.action == "config_manage") == route.path.startswith("/cluster")


def test_a_route_writes_if_it_is_no_get_and_needs_more_than_a_reader_has():
    for route in EVERY_ROUTE:
        needs_more = not all(need.changes_nothing for need in needs_of(route))
        assert route.writes == (needs_more and route.method != "GET"), route


def test_a_route_is_judged_on_the_branch_that_it_takes():
    for route in EVERY_ROUTE:
        if "branch" in route.takes and route.kind not in ("stored", "access"):
            assert [need.branch for need in needs_of(route)] == ["main"]
            assert [need.branch for need in needs_of(route, branch="dev")] == ["dev"]
            # Where a server ignores a snapshot, it uses main, and that must be what is judged.
            judged = None if "snapshot" in route.takes else "main"
            assert [need.branch for need in needs_of(route, snapshot="s")] == [judged]


def test_a_routes_kind_follows_from_what_it_takes():
    by_field = {
        "query": "gq",
        "query_source": "gq",
        "expect_mutation": "stored",
        "mode": "load",
        "deployment": "deployment",
    }
    for route in filter(needs_of, EVERY_ROUTE):
        kinds = {by_field[field] for field in route.takes if field in by_field}
        assert {route.kind} == (kinds or {"listing" if route.path == "/graphs" else "plain"})


def test_fields_are_read_where_the_server_reads_them():
    for route in EVERY_ROUTE:
        if route.method == "POST" and route.path != "/load/ndjson":
            assert route.reads == "body"
        else:
            is_in_path = route.method == "DELETE" and not route.takes
            assert route.reads == ("path" if is_in_path else "query")


def test_a_body_may_be_as_large_as_the_server_allows():
    for route in EVERY_ROUTE:
        limit = {"POST": MIB, "PUT": 32 * MIB}.get(route.method, 0)
        larger = {"load": 32 * MIB, "deployment": 16 * MIB + 1024}
        assert route.max_body == larger.get(route.kind, limit)


def test_only_the_filters_of_a_page_of_changes_may_repeat():
    for route in NEWEST.graph.routes:
        for name in route.takes if route.reads == "query" else ():
            path = f"{route.path.format(id='c')}?{urlencode([(name, 'a'), (name, 'b')])}"
            target = requests.split(path.encode())
            if "op" in route.takes and name in ("kind", "type", "op", "set"):
                requests.match(NEWEST, route.method, target)
            else:
                with pytest.raises(Refusal, match="repeated"):
                    requests.match(NEWEST, route.method, target)


def test_an_old_spelling_names_the_route_that_took_its_place():
    successors = {route.path: route.successor for route in EVERY_ROUTE if route.successor}
    assert successors == {"/read": "/query", "/change": "/mutate"}


def test_no_graph_route_begins_as_one_of_the_servers_own():
    own = {first for contract in CONTRACTS.values() for first in contract.root.by_first_segment}
    assert set(routes.ROOT_SEGMENTS) == own | {"mcp", ".well-known"}
    for contract in CONTRACTS.values():
        assert not own & contract.graph.by_first_segment.keys()


def test_the_catalog_graph_can_only_be_read_and_has_no_branches():
    query = "POST /graphs/og_catalog/query"
    fields = {"query": MATCH, "name": "q", "params": {}, "settings": {}}
    for line, body in (
        ("GET /graphs/og_catalog/schema", None),
        (query, fields),
        (query, fields | {"branch": None, "snapshot": None}),
    ):
        assert read(NEWEST, line, body).needs == [("read", None, None)]
    for line, body, says in (
        (query, fields | {"branch": "main"}, "no body field 'branch'"),
        (query, {"query": INSERT}, "is a write"),
        ("POST /graphs/og_catalog/mutate", {"query": INSERT}, "not found"),
    ):
        with pytest.raises(Refusal, match=says):
            read(NEWEST, line, body)


def test_a_field_that_is_null_is_absent_on_every_route():
    names = {name for route in EVERY_ROUTE for name in route.takes}
    for contract, route in itertools.product(CONTRACTS.values(), EVERY_ROUTE):
        if route.reads == "body" and route in routes_of(contract):
            line = f"POST {route.path.format(id='c', name='q')}"
            given = {key: value for key, value in REQUIRED.items() if key in route.takes}
            if route.kind == "gq":
                given["query_source" if route.path == "/read" else "query"] = MATCH
            with_nulls = read(contract, line, dict.fromkeys(names) | given)
            plain = read(contract, line, given)
            assert (with_nulls.fields, with_nulls.needs) == (given, plain.needs)


def test_either_spelling_of_the_name_picks_the_declaration_that_is_judged():
    text = f"{INSERT} query other() as unattached branch on 's' {{ insert P {{}} }}"
    for key in ("name", "query_name"):
        picked = read(NO_CONTRACT, "POST /mutate", {"query": text, key: "q"})
        assert picked.needs == [("change", "main", None)]
