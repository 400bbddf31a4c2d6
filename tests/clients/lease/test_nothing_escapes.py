"""Every route and GQ statement of every contract, sent in many forms under each kind of lease.

The upstream here accepts anything. What reached it is judged by this file's own account of what
each request would do to a real server, which shares nothing with the product's tables.
"""

import http.client
import json
import random
import re
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode

import pytest

from omnigraph_cred.omnigraph_api import gq
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS
from tests.support.lease import from_agent
from tests.support.newer_server import HEADER
from tests.support.routes import INSERT, MATCH

ROUNDS = 4
OWN_LOOKUPS = r"/graphs/kb/(queries|branches|schema|access(\?.*)?)"
ANYWHERE = "any place"
BRANCHES = ("dev", "dev", "pinned", "main", "other", " dev", "DEV", "")
SNAPSHOTS = ("s1", "s1", "s2")


class Scope(NamedTuple):
    flags: str
    readable: set | None = None
    writable: str | None = None
    queries: set | None = None


SCOPES = [
    Scope(""),
    Scope("--branch pinned", {"pinned"}),
    Scope("--snapshot s1", {"@s1"}),
    Scope("--write dev", None, "dev"),
    Scope("--branch pinned --write dev", {"pinned", "dev"}, "dev"),
    Scope("--write dev --query add_person", None, "dev", {"add_person"}),
]

# Each statement, and what it does: it reads or changes the request's place, reads the branches
# that it names (A and B), reads anywhere, or does what no lease allows.
STATEMENTS = {
    MATCH: "read",
    f"explain {MATCH}": "read",
    INSERT: "change",
    "query q() as commit { delete Person where name = 'x' }": "change",
    "query q() as unattached branch { delete Person where name = 'x' }": "change",
    "query q() as unattached branch on 's1' { delete Person where name = 'x' }": "never",
    "branch list": "anywhere",
    "show all;": "anywhere",
    "branch diff A into B": "both",
    "branch diff A to B": "anywhere",
    "branch diff A into B after page 't'": "anywhere",
    "branch merge-base A into B": "both",
    "branch merge A into B dry run": "both",
    "branch create A": "never",
    "branch create A from B": "never",
    "branch create A from commit 's1'": "never",
    "branch delete A": "never",
    "branch merge A": "never",
    "branch merge A into B as commit": "never",
    "commit publish 'c1'": "never",
    "commit drop 'c1'": "never",
    "load csv 'file:///x' into node:T mode append": "never",
    "explain load csv 'file:///x' into node:T": "never",
}


def test_the_statements_above_are_all_that_the_product_knows():
    words = [text.split()[:2] for text in STATEMENTS]
    assert {first for first, _ in words} == {"query", *gq._STATEMENTS}
    assert {second for first, second in words if first == "branch"} == set(gq._BRANCH_STATEMENTS)
    assert {second for first, second in words if first == "commit"} == set(gq._COMMIT_NEEDS)


def effects(seen, statement, contract):
    """Pairs of an action and its place. A snapshot starts with `@`."""
    path, _, query = seen.path.partition("?")
    if path in ("/healthz", "/readyz", "/openapi.json"):
        assert seen.token is None
        return []
    assert path.startswith("/graphs/kb/")
    line = f"{seen.method.replace('HEAD', 'GET')} {path.removeprefix('/graphs/kb')}"
    in_body = seen.method == "POST" and line != "POST /load/ndjson"
    fields = (seen.json if seen.body else {}) if in_body else dict(parse_qsl(query, True))
    branch = "main" if fields.get("branch") is None else fields["branch"].strip()
    place = f"@{fields['snapshot']}" if fields.get("snapshot") else branch
    both = [("read", fields.get("source")), ("read", fields.get("target") or "main")]
    later_page = [("read", ANYWHERE)] * bool(contract == "0.14" and fields.get("page_token"))

    if re.fullmatch("POST /(query|read|mutate|change|mutate/if-graph-commit)", line):
        kind, first, second = statement
        on_reading_route = line in ("POST /query", "POST /read")
        return {
            "read": [("read", place if on_reading_route else branch)],
            "change": [("change", branch)],
            "both": [("read", first), ("read", second)],
            "anywhere": [("read", ANYWHERE)],
            "never": [("never", None)],
        }[kind] + [("inline", None)]
    if stored := re.fullmatch("POST /queries/([^/]+)(/if-graph-commit)?", line):
        own = [("read", place)] if stored[1] == "people" else [("change", branch)]
        return [*own, ("call", stored[1])]
    if line == "GET /queries":
        return [("list", None)]
    if line == "GET /schema":
        others = []
    elif line in ("GET /snapshot", "GET /changes"):
        others = [("read", branch)]
    elif line == "GET /commits":
        others = [("read", branch), *later_page]
    elif line == "GET /blob":
        others = [("read", place)]
    elif re.fullmatch("GET /(branches|diff|commits/[^/]+(/changes)?)", line):
        others = [("read", ANYWHERE)]
    elif line in ("GET /branches/diff", "GET /branches/merge-base"):
        others = both + later_page * (line == "GET /branches/diff")
    elif line == "POST /branches/merge" and contract == "0.14" and fields.get("dry_run"):
        others = both
    elif re.fullmatch("(PUT|DELETE) /blob|POST /(ingest|load|load/ndjson)", line):
        others = [("change", branch)]
    else:
        others = [("never", None)]
    return [*others, ("route", None)]


def is_within(scope, action, place):
    if action == "read":
        return scope.readable is None or place in scope.readable
    if action == "change":
        return place == scope.writable
    if action == "call":
        return scope.queries is None or place in scope.queries
    return action in ("inline", "route", "list") and scope.queries is None


def respelt(text, pick):
    text = pick.choice((text, text, text.replace(" ", "\n\t"), text.replace("'", '"')))
    return pick.choice(("", "// a note\n", "set a.b = 1; ", "/* x */ ")) + text


def request_for(route, at_root, text, pick):
    """A request that is often well formed, and names places in and out of every scope."""
    choices = {
        "branch": BRANCHES,
        "snapshot": SNAPSHOTS,
        "source": BRANCHES,
        "target": BRANCHES,
        "from": BRANCHES,
        "to": BRANCHES,
        "page_token": ("t",),
        "dry_run": (True, False),
        "expect_mutation": (True, False),
    }
    fields = {}
    for name, values in choices.items():
        chance = 0.04 if name not in route.takes else 0.9 if name == "source" else 0.35
        if pick.random() < chance:
            fields[name] = pick.choice(values)
    first, second = pick.choice(BRANCHES[:5]), pick.choice(BRANCHES[:5])
    if text:
        spelt = respelt(text.replace("A", first).replace("B", second), pick)
        fields["query_source" if route.path == "/read" else "query"] = spelt
    elif route.path == "/branches" and route.writes:
        fields["name"] = first
    name = pick.choice(("people", "add_person", "add_person", "unlisted"))
    path = route.path.format(id="c1", name=name, branch=first)
    graphs = ("/graphs/kb",) * 6 + ("", "/graphs/hr", "/graphs/hr/graphs/kb", "/graphs/og_catalog")
    path = ("" if at_root else pick.choice(graphs)) + path
    statement = text and (STATEMENTS[text], first, second)
    if route.reads == "body":
        return path, fields, statement
    return f"{path}?{urlencode(fields)}".removesuffix("?"), None, statement


@pytest.mark.parametrize("scope", SCOPES, ids=lambda scope: scope.flags or "a graph")
@pytest.mark.parametrize("version", CONTRACTS)
def test_nothing_outside_the_scope_is_forwarded(upstream, lend, version, scope):
    upstream.headers = {HEADER: version} if version else {}
    agent = lend(*scope.flags.split())
    pick, contract = random.Random(f"{version} {scope.flags}"), CONTRACTS[version]
    # The routes of the other contracts are sent too.
    tables = [
        (t is c.root, t) for c in CONTRACTS.values() for t in (c.root, c.graph, c.catalog) if t
    ]
    routes = {(r.method, r.path): (root, r) for root, table in tables for r in table.routes}
    routes |= {(r.method, r.path): (False, r) for r in contract.graph.routes}
    sent, done = 0, set()
    # httpx would take longer over each of these thousands of requests than the lease does.
    caller = http.client.HTTPConnection(agent.url.removeprefix("http://"), timeout=60)
    headers = {**agent.http.headers, **upstream.headers, "content-type": "application/json"}
    for at_root, route in routes.values():
        for text in (
            STATEMENTS if route.kind == "gq" else [None] * (20 if route.kind == "stored" else 3)
        ):
            for _ in range(ROUNDS):
                path, body, statement = request_for(route, at_root, text, pick)
                upstream.requests.clear()
                caller.request(
                    route.method, path, json.dumps(body) if body is not None else None, headers
                )
                with caller.getresponse() as answer:
                    answer.read()
                sent += 1
                assert answer.status < 500, (path, body)
                for seen in upstream.requests:
                    if seen not in from_agent(upstream):
                        assert re.fullmatch(OWN_LOOKUPS, seen.path)
                        assert seen.method == "GET"
                        continue
                    for action, place in effects(seen, statement, version):
                        assert is_within(scope, action, place), (seen.path, seen.body)
                        done.add(action)
    caller.close()
    # A lease that refused everything would pass so far.
    assert ("change" in done) == bool(scope.writable) and "call" in done
    assert {"read", "inline", "route"} <= done or scope.queries
    assert len(agent.log()) == sent
