"""A reviewer whose rights cover only the branches that are not protected."""

import pytest

from examples.graph_server import person
from tests.support.gate import Gate, serve_kb
from tests.support.graph_servers import page_token
from tests.support.lease import Agent
from tests.support.review import GRAPH, before_each, heads, people_on, write_to

RIGHTS = "read export change branch_create branch_delete branch_merge commit_publish commit_drop"
DIFF = "/graphs/kb/branches/diff?source=triage&target=work"


@pytest.fixture
def gate(home, new):
    new.graph.create("triage", "work")
    write_to(new, "triage", person("Grace") | person("Bob") | person("Ada", born=1))
    write_to(new, "main", person("Secret"))
    new.page_size = 1
    scoped = " ".join(f"{right}:unprotected" for right in RIGHTS.split())
    serve_kb(home, bo=scoped, ada=RIGHTS, nobody="export")
    home.login("backend", "good", new.url)
    started = Gate(home, "backend")
    home.login("prod", "token-of-bo", started.url)
    return started


def test_they_can_review_list_merge_and_discard(home, new, gate):
    write_to(new, "work", person("Ada", born=2))
    assert "Person   2 added   1 in conflict" in home.ok(
        "review", "triage", "--into", "work", *GRAPH
    )
    listed = home.cred("branches", *GRAPH)
    assert "\ntriage " in listed.stdout and "only those that you worked on" in listed.stderr
    home.ok("merge", "triage", "--into", "work", "--keep", "branch", *GRAPH)
    assert people_on(new, "work") == {"Ada": 1, "Alan": 1912, "Bob": None, "Grace": None}
    home.ok("discard", "triage", "--yes", *GRAPH)
    assert set(heads(new)) == {"main", "work"}


def test_a_branch_that_moves_between_pages_is_read_again(home, new, gate):
    before_each(new, "GET /branches/merge-base", lambda _: write_to(new, "triage", person("Late")))
    assert "+ Person Late" in home.ok("review", "triage", "--into", "work", *GRAPH)


def forged_tokens(server):
    start, now = heads(server)["work"], heads(server)
    return [page_token(start, now["main"], 0), page_token(now["main"], now["triage"], 0)]


def test_a_page_token_that_names_other_commits_shows_nothing(new, gate):
    for token in forged_tokens(new):
        asked = ("GET", f"{DIFF}&page_token={token}")
        answer = gate.ask(*asked, "bo", headers=new.headers)
        assert (answer.status_code, answer.json()["error"]) == (403, "policy denies 'read' to 'bo'")
        assert gate.status(*asked, "ada", headers=new.headers) == 200


def test_nor_does_it_under_a_pinned_lease(home, new, gate):
    agent = Agent(home, "--branch", "work", "--write", "triage", graph="backend/kb")
    for token in forged_tokens(new):
        asked = f"GET {DIFF.removeprefix('/graphs/kb')}&page_token={token}"
        assert "a read that may show any branch" in agent.refusal(asked, headers=new.headers)


def test_the_server_is_asked_nothing_for_a_stranger_or_for_one_who_may_do_all(new, gate):
    path = f"/graphs/kb/commits/{heads(new)['triage']}/changes"
    for actor, status, asked in (("stranger", 401, []), ("ada", 200, [path])):
        assert gate.status("GET", path, actor, headers=new.headers) == status
        assert [seen.path for seen in new.requests] == asked
    assert gate.status("GET", f"{DIFF}&page_token=t", "nobody", headers=new.headers) == 403
    assert len(new.requests) == 1


def test_a_commits_changes_are_judged_on_its_branch(new, gate):
    def ask(commit):
        return gate.ask("GET", f"/graphs/kb/commits/{commit}/changes", "bo", headers=new.headers)

    assert ask(heads(new)["triage"]).json()["changes"][0]["id"] == "Ada"
    assert gate.events("decision")[-1]["branch"] == "triage"
    denied, unknown = ask(heads(new)["main"]), ask("01UNKNOWN")
    assert (denied.status_code, denied.json()) == (403, unknown.json())


@pytest.mark.parametrize(
    ("method", "path", "statement"),
    [
        ("POST", "/commits/{}/publish", None),
        ("DELETE", "/commits/{}", None),
        ("POST", "/mutate", 'commit drop "{}"'),
    ],
)
def test_publish_and_drop_are_judged_on_the_recorded_target(new, gate, method, path, statement):
    def status(commit):
        body = statement and {"query": statement.format(commit)}
        url = "/graphs/kb" + path.format(commit)
        return gate.status(method, url, "bo", headers=new.headers, json=body)

    assert status(new.propose("main", person("Eve"))) == 403
    assert status(heads(new)["triage"]) == 403, "no listing has it as a proposal"
    assert all(seen.method == "GET" for seen in new.requests)
    assert status(new.propose("triage", person("Eve"))) == 200
