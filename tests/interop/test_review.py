"""Reviews and merges on the real OmniGraph. Each test has a fresh graph."""

import pytest

from examples.graph_server import SCHEMA
from tests.support.gate import Gate, serve_kb
from tests.support.lease import Agent
from tests.support.real_server import RealServer
from tests.support.review import GRAPH, Branches, applied, changes_shown, knows, person, play_round

EVERY_TYPE = """\
interface Named { name: String @key }
node Person implements Named { born: I32?  email: String? @unique  day: Date?  at: DateTime?  days: [Date]? }
node Picture { name: String @key  bytes: Blob? }
node Place { name: String @key  where: Vector(3)? }
node Note { text: String }
edge Knows: Person -> Person { since: I32? }
edge Job: Person -> Person { from: Date? }
edge Boss: Person -> Person @card(0..1)
"""


def serve(home, schema=SCHEMA, actor="ada"):
    server = RealServer(home, schema)
    home.login("prod", f"token-of-{actor}", server.url)
    return Branches(server.url, "token-of-ada")


@pytest.mark.parametrize("seed", range(10))
def test_the_target_changes_by_exactly_what_the_review_showed(home, seed):
    play_round(home, serve(home), seed)


def test_lend_work_review_merge_and_do_it_again(home):
    branches = serve(home)
    for name in ("Grace", "Edsger"):
        agent = Agent(home, "--write", "triage")
        assert agent.status("POST /queries/add", {"params": {"name": name}}) == 200
        lease = agent.id
        said = agent.finish()
        assert "has 1 commit of its own" in said and "behind" not in said
        assert [record["status"] for record in agent.log()] == [200]
        title, *rest = home.ok("review", "triage", *GRAPH).splitlines()
        assert title.startswith("triage into main, at ")
        assert title.endswith(f": 1 commit by ada, lease {lease}")
        assert rest == ["  Person   1 added", "", f"+ Person {name}"]
        assert "Merged 1 commit" in home.ok("merge", "triage", *GRAPH)
    assert [key[2] for key in branches.rows("main")] == ["Ada", "Edsger", "Grace"]
    listed = home.json("branches", *GRAPH)["branches"]
    assert [(row["name"], row["ahead"]) for row in listed] == [
        ("dev", 0),
        ("main", None),
        ("triage", 0),
    ]


def test_each_type_of_value_is_shown_for_a_person(home):
    branches = serve(home, EVERY_TYPE)
    branches.load(
        "dev",
        person("Grace", day="1906-12-09", at="2026-01-02T03:04:05Z", days=["1969-12-31"]),
        {"type": "Picture", "data": {"name": "a\nb", "bytes": "base64:aGVsbG8="}},
        {"type": "Place", "data": {"name": "here", "where": [1, 2, 3]}},
        {"edge": "Job", "from": "Ada", "to": "Grace", "data": {"from": "1944-01-01"}},
    )
    shown = home.ok("review", "dev", *GRAPH)
    assert "day 1906-12-09" in shown and "days [1969-12-31]" in shown
    assert "at 2026-01-02T03:04:05" in shown and "where vector of 3" in shown
    assert "Ada → Grace  data.from 1944-01-01" in shown
    assert '+ Picture "a\\nb"   bytes blob of 5 bytes' in shown


@pytest.mark.parametrize("side", ["branch", "target"])
def test_keep_settles_constraints_blobs_and_rows_with_no_key(home, side):
    branches = serve(home, EVERY_TYPE)

    def picture(data):
        return {"type": "Picture", "data": {"name": "p", "bytes": f"base64:{data}"}}

    def note(text):
        return {"type": "Note", "data": {"id": "n1", "text": text}}

    def boss(name):
        return {"edge": "Boss", "from": "Ada", "to": name, "data": {}}

    branches.load("main", picture("AAAA"), note("old"), person("Bob"), person("Cy"))
    branches.create("work")
    at = "2026-01-02T03:04:05.678Z"
    ours = [person("Di", email="x"), person("Cy", 1, at=at), boss("Bob"), knows("Ada", "Bob")]
    another = {"type": "Picture", "data": {"name": "first", "bytes": "base64:AAAA"}}
    branches.load("work", another, picture("BBBBBBBB"), note("new"), *ours)
    branches.load(
        "main", picture("CCCCCCCCCCCC"), person("Ed", email="x"), person("Cy", 2, at=at), boss("Cy")
    )
    branches.delete("main", "Note", "text", "old")
    before = branches.rows("main")
    shown = changes_shown(home, "work")
    assert {(change["type"], change["conflict"]) for change in shown} == {
        ("Picture", "divergent_update"),
        ("Note", "delete_vs_update"),
        ("Person", "divergent_update"),
        ("Person", "unique_violation"),
        ("Boss", "cardinality_violation"),
        ("Knows", None),
        ("Picture", None),
    }
    home.ok("merge", "work", "--keep", side, "--delete", *GRAPH)
    kept = [change for change in shown if side == "branch" or not change["conflict"]]
    assert branches.rows("main") == applied(kept, before)
    assert branches.names() == ["dev", "main"]


@pytest.mark.parametrize("target_has_moved", [False, True])
def test_a_type_that_was_written_but_not_changed_is_merged_whole(home, target_has_moved):
    """By itself, 0.8.0 answers 500 here, and merges the edge only later."""
    branches = serve(home, EVERY_TYPE)
    branches.load("dev", person("Ada"), knows("Ada", "Ada"))
    if target_has_moved:
        branches.load("main", {"type": "Note", "data": {"text": "later"}})
    before, shown = branches.rows("main"), changes_shown(home, "dev")
    assert [change["type"] for change in shown] == ["Knows"]
    home.ok("merge", "dev", *GRAPH)
    assert branches.rows("main") == applied(shown, before)
    assert home.json("branches", *GRAPH)["branches"][0]["ahead"] == 0


def test_keep_restores_a_node_of_a_type_that_only_the_branch_has_written(home):
    branches = serve(home)
    branches.load("main", person("Bob"))
    branches.create("work")
    branches.delete("work", "Person", "name", "Bob")
    branches.load("work", person("Cy"))
    branches.load("main", knows("Ada", "Bob"))
    before = branches.rows("main")
    home.ok("merge", "work", "--keep", "target", "--yes", *GRAPH)
    assert set(branches.rows("main")) == {*before, ("node", "Person", "Cy")}


def test_an_overwrite_is_pointed_out_and_a_later_write_is_not_merged(home):
    branches = serve(home)
    branches.load("dev", person("Grace"), mode="overwrite")
    assert "Person is replaced: it loses 1 of 1 row" in home.ok("review", "dev", *GRAPH)
    branches.load("dev", person("Late"))
    error = home.error("merge", "dev", "--yes", *GRAPH)
    assert error["exit"] == 4 and "has moved by 1 commit" in error["message"]
    assert [key[2] for key in branches.rows("main")] == ["Ada"]


def test_a_write_to_a_missing_branch_says_so(home):
    serve(home)
    write_to_idea = ("mutate", "add", "--params", '{"name": "Grace"}', "--branch", "idea", *GRAPH)
    assert "the branch may not exist" in home.error(*write_to_idea)["hint"]


def test_a_missing_branch_and_a_missing_right_are_named(home):
    branches = serve(home, actor="reader")
    branches.load("dev", person("Grace"))
    error = home.error("review", "dve", *GRAPH)
    assert (error["exit"], error["hint"]) == (3, "did you mean 'dev'?")
    assert "`export` on 'main'" in home.error("review", "dev", *GRAPH)["hint"]
    assert "`branch_merge` on 'main'" in home.error("merge", "dev", "--yes", *GRAPH)["hint"]
    assert "`branch_delete` on 'dev'" in home.error("discard", "dev", "--yes", *GRAPH)["hint"]
    assert (branches.names(), len(branches.rows("main"))) == (["dev", "main"], 1)


def test_a_reviewer_of_unprotected_branches_does_it_all_through_a_gate(home):
    server = RealServer(home, SCHEMA)
    branches = Branches(server.url, "token-of-ada")
    home.login("backend", "token-of-gate", server.url)
    rights = "read export change branch_create branch_delete branch_merge"
    serve_kb(home, bo=" ".join(f"{right}:unprotected" for right in rights.split()))
    home.login("prod", "token-of-bo", Gate(home, "backend").url)
    branches.create("work", "dev")
    branches.load("work", person("Ada", 1), person("Grace"))
    branches.load("dev", person("Ada", 2))
    before, shown = branches.rows("dev"), changes_shown(home, "work", "--into", "dev")
    assert [change["conflict"] for change in shown] == ["divergent_update", None]
    home.ok("merge", "work", "--into", "dev", "--keep", "branch", "--delete", *GRAPH)
    assert (branches.rows("dev"), branches.names()) == (applied(shown, before), ["dev", "main"])
