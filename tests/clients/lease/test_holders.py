"""There is one lease. Each test here runs against all four ways to hold it."""

import pytest

from tests.support.graph_servers import Server014
from tests.support.holders import HOLDERS, Terms
from tests.support.home import wait_for
from tests.support.lease import REAL
from tests.support.review import GRAPH, heads, people_on

READ = "query q() { match { $p: Person } return { $p.name } }"


@pytest.fixture
def server(home):
    with Server014(token=REAL) as stand_in:
        home.login(token=REAL, url=stand_in.url)
        yield stand_in


@pytest.fixture(params=HOLDERS)
def hold(home, server, request):
    return lambda **terms: HOLDERS[request.param](home, Terms(**terms))


def is_refused(outcome, what):
    """`mcp` does not offer a tool of which its lease would refuse every call."""
    has_worked, words = outcome
    return not has_worked and (f"this lease forbids {what}" in words or "is no tool" in words)


def posted(server):
    return [seen for seen in server.ran if seen.method == "POST"]


def running(home):
    return home.json("leases")["leases"]


def test_it_reads_with_the_real_token_and_never_shows_it(server, hold):
    holder = hold()
    has_worked, rows = holder.use("people")
    assert has_worked and "Alan" in rows and posted(server)[0].token == REAL
    server.script = lambda seen: (400, {"error": f"no {seen.token}"})
    has_worked, words = holder.use("people")
    assert not has_worked and "no ***" in words and REAL not in words


def test_it_writes_its_branch_and_the_person_reviews_and_merges(home, server, hold):
    holder = hold(write="triage")
    assert holder.use("add_person", name="Grace")[0] and "Grace" in holder.use("people")[1]
    assert "Grace" in people_on(server, "triage") and "Grace" not in people_on(server)
    assert home.error("merge", "triage", "--yes", *GRAPH)["code"] == "branch_in_use"
    summary = holder.end()
    assert (summary["writes"], summary["branch"], running(home)) == (1, "triage", [])
    assert [commit["id"] for commit in summary["commits"]] == [heads(server)["triage"]]
    assert f"lease {summary['id']}" in home.ok("review", "triage", *GRAPH)
    home.ok("merge", "triage", *GRAPH)
    assert "Grace" in people_on(server)


@pytest.mark.parametrize(
    ("terms", "name", "arguments", "what"),
    [
        ({}, "add_person", {}, "changing the graph"),
        ({"write": "dev"}, "mutate", {"query": "branch merge dev"}, "merging a branch"),
        ({"write": "dev"}, "mutate", {"query": "branch delete main"}, "deleting a branch"),
        ({"stored_only": True}, "query", {"query": READ}, "inline GQ"),
        ({"queries": ["people"], "write": "dev"}, "add_person", {}, "the stored query"),
        ({"branch": "dev"}, "query", {"query": "branch list"}, "a read that may show any"),
    ],
)
def test_it_refuses_what_was_not_lent(server, hold, terms, name, arguments, what):
    server.graph.create("dev")
    holder = hold(**terms)
    assert is_refused(holder.use(name, **arguments), what) and posted(server) == []
    assert holder.use("people")[0]


@pytest.mark.parametrize("pin", [{"branch": "dev"}, {"snapshot": "s1"}], ids=["branch", "snapshot"])
def test_a_pin_is_filled_in(server, hold, pin):
    assert hold(**pin).use("query", query=READ)[0]
    assert posted(server)[0].json == {"query": READ, **pin}


def test_it_is_listed_and_logged_and_stays_revoked(home, server, hold):
    holder = hold()
    assert holder.use("people")[0]
    (lease,) = running(home)
    assert (lease["pid"], lease["scope"]["text"]) == (holder.process.pid, "reading prod/kb")
    home.ok("leases", "revoke", lease["id"])
    for _ in range(2):
        has_worked, words = holder.use("people")
        assert not has_worked and "lease has ended" in words
    assert len(posted(server)) == 1 and running(home) == []
    assert holder.end()["ended"] == "it was revoked"
    records = home.json("leases", "log", lease["id"])["records"]
    assert ("people", 200) in [(record["query"], record["status"]) for record in records]


def test_it_stays_ended_when_its_time_has_run_out(home, server, hold):
    holder = hold(seconds=0.5)
    wait_for(lambda: not running(home))
    has_worked, words = holder.use("people")
    assert not has_worked and "lease has ended" in words and posted(server) == []
    assert holder.end()["ended"] == "its time ran out"


def test_it_ends_with_its_process(home, hold):
    holder = hold()
    assert running(home)
    holder.process.kill()
    wait_for(lambda: not running(home))
