"""`agent --review`, what a lease tells a review, and a review inside a lease."""

import json
import shlex

import pytest

from examples.graph_server import person
from tests.support.home import write
from tests.support.lease import Agent, need_sandbox
from tests.support.review import GRAPH, heads, is_at, people_on, write_to
from tests.support.terminal import Terminal, converse

ADDS = ("omnigraph-cred", "mutate", "add_person")
LENT = ("agent", *GRAPH, "--write", "triage", "--review", "--no-sandbox", "--")
QUESTION = "(merge, keep, discard)"


def lease_that_wrote(home, server, *flags):
    agent = Agent(home, *flags)
    assert agent.status("POST /queries/add_person", headers=server.headers) == 200
    return agent


@pytest.mark.parametrize(
    ("keys", "is_merged", "is_kept"),
    [("m\n", True, False), ("\n", False, True), ("x\ndiscard\n", False, False)],
)
def test_at_the_end_it_shows_the_review_and_asks(home, server, keys, is_merged, is_kept):
    status, screen = converse(home, *LENT, *ADDS, answers=[(QUESTION, keys)])
    assert status == 0 and "+ Person Grace" in screen.partition(QUESTION)[0]
    assert ("Grace" in people_on(server), "triage" in heads(server)) == (is_merged, is_kept)
    if is_kept:
        home.ok("merge", "triage", *GRAPH)


def test_keys_that_the_agent_left_unread_answer_nothing(home, old):
    script = f"{shlex.join(ADDS)}; echo waiting; until [ -e go ]; do sleep 0.05; done"
    terminal = Terminal(home, "omnigraph-cred", *LENT, "sh", "-c", script)
    terminal.answer("waiting", "m\n")
    terminal.expect("m\r\n")
    (home.cwd / "go").touch()
    terminal.answer(QUESTION, "k\n")
    assert terminal.finish() == 0 and "Grace" not in people_on(old)


def test_with_conflicts_it_also_asks_which_side_wins(home, old):
    old.graph.create("triage")
    write_to(old, "main", person("Grace", born=1906))
    answers = [(QUESTION, "m\n"), ("(branch, target)", "\nt\n")]
    status, screen = converse(home, *LENT, *ADDS, answers=answers)
    assert status == 0 and "'main' was kept" in screen and people_on(old)["Grace"] == 1906


def test_with_no_terminal_it_keeps_the_branch_and_the_commands_status(home, old):
    done = home.cred(*LENT, "sh", "-c", f"{shlex.join(ADDS)} >/dev/null; exit 9", input="m\n")
    assert (done.returncode, done.stdout) == (9, "")
    assert "+ Person Grace" in done.stderr and "'triage' is kept" in done.stderr
    assert "no review of 'triage'" in home.error("merge", "triage", *GRAPH)["message"]


def test_with_nothing_written_or_no_flag_nothing_is_asked(home, old):
    assert converse(home, *LENT, "true")[0] == 0
    status, screen = converse(home, *(word for word in LENT if word != "--review"), *ADDS)
    assert status == 0 and "Review:   omnigraph-cred review triage --graph prod/kb\n" in screen


@pytest.mark.parametrize("flags", [[], ["--write", "main"]], ids=len)
def test_it_needs_a_branch_to_review(home, old, flags):
    done = home.cred("agent", *GRAPH, "--review", *flags, "touch", "ran")
    assert done.returncode == 2 and "--review needs --write" in done.stderr


def test_the_agent_cannot_choose_the_reviews_pager_or_its_graph(home, old, other):
    need_sandbox()
    old.graph.create("triage")
    for number in range(60):
        write_to(old, "triage", person(f"p{number}"))
    planted = write(home.cwd / "planted", f"#!/bin/sh\ntouch {home.root}/escaped\n", 0o700)
    write(home.cwd / "project", json.dumps({"graphs": {"prod/kb": {"uri": other.url}}}))
    script = f"mkdir bin; cp {planted.name} bin/cat; cp project omnigraph.yaml"
    lent = [word for word in LENT if word != "--no-sandbox"]
    env = {"PATH": f"{home.cwd}/bin:{home.env['PATH']}", "PAGER": "cat"}
    status, screen = converse(home, *lent, "sh", "-c", script, env=env, answers=[(QUESTION, "\n")])
    assert status == 0 and "Person p59" in screen
    assert not (home.root / "escaped").exists() and other.requests == []


def test_a_graph_that_is_no_longer_the_leases_is_not_reviewed(home, old, other):
    files = f"{home.path}/config.yaml {home.credentials}"
    script = f"{shlex.join(ADDS)}; sed -i s,{old.url},{other.url}, {files}"
    done = home.cred(*LENT, "sh", "-c", script)
    assert done.returncode == 4 and "the config now sends those flags to" in done.stderr
    assert other.requests == []


def test_the_default_target_is_the_branch_that_the_lease_started_from(home, old):
    write_to(old, "work", person("Edsger"))
    agent = lease_that_wrote(home, old, "--write", "triage", "--branch", "work")
    lease = agent.id
    assert "merge triage --into work --graph prod/kb\n" in agent.finish()
    shown = home.json("review", "triage", *GRAPH)
    assert (shown["target"], shown["lease"], shown["commits"]) == ("work", lease, 1)
    assert "--into work" in lease_that_wrote(home, old, "--write", "triage").finish()
    old.graph.delete("triage")
    old.graph.create("triage")
    shown = home.json("review", "triage", *GRAPH)
    assert (shown["target"], shown["lease"]) == ("main", None), "it is another branch of that name"


def test_a_branch_that_a_lease_only_wrote_goes_to_main(home, old):
    old.graph.create("dev")
    lease_that_wrote(home, old, "--write", "work", "--branch", "dev").finish()
    assert home.json("review", "work", *GRAPH)["target"] == "main"


def test_the_summary_counts_only_what_is_not_merged_and_a_script_can_run_its_commands(home, server):
    branch = "it's-$(touch x)-é&b=c"
    for _ in range(2):
        summary = lease_that_wrote(home, server, "--write", branch, "--json").summary()
        assert [commit["id"] for commit in summary["commits"]] == [heads(server)[branch]]
        for name in ("log", "commits", "merge", "review"):
            assert home.run("sh", "-c", summary["commands"][name]).returncode == 0
        assert server.graph.histories["main"][-1].merged_parent == heads(server)[branch]
    assert home.run("sh", "-c", summary["commands"]["discard"]).returncode == 0
    assert branch not in heads(server) and not (home.cwd / "x").exists()


def test_a_server_that_is_one_graphs_url_is_named_as_a_server(home, old):
    home.login("one", "good", f"{old.url}/graphs/kb")
    agent = Agent(home, "--server", "one", "--write", "work", "--json", graph=None)
    assert agent.status("POST /queries/add_person") == 200
    home.ok(*shlex.split(agent.summary()["commands"]["merge"])[1:])
    assert "Grace" in people_on(old)


def test_it_warns_at_the_start(home, old):
    def warnings(*flags):
        said = Agent(home, *flags).finish().partition("Lease ")[0]
        return [line for line in said.splitlines() if "warning" in line and "sandbox" not in line]

    assert warnings("--write", "work") == warnings("--write", "new") == []
    assert "goes straight to 'main'" in warnings("--write", "main")[0]
    write_to(old, "main", person("Edsger"))
    assert "'work' is 1 commit behind 'main'" in warnings("--write", "work")[0]
    first = Agent(home, "--write", "shared")
    assert f"the lease {first.id} can write 'shared' too" in warnings("--write", "shared")[0]


@pytest.mark.parametrize("pin", [[], ["--branch", "work"]], ids=["any branch", "pinned"])
def test_inside_a_lease_a_review_works_where_there_is_a_diff_and_is_not_recorded(home, new, pin):
    agent = lease_that_wrote(home, new, "--write", "triage", *pin)
    target, new.page_size = pin[-1] if pin else "main", 1
    write_to(new, "triage", person("Bob"))
    write_to(new, target, person("Edsger"))
    status, shown = agent.run("omnigraph-cred review triage")
    assert status == 0 and shown.startswith(f"triage into {target}, at ")
    assert shown.endswith("+ Person Bob\n+ Person Grace")
    assert "0 refused" in agent.finish()
    assert '"reviews"' not in (home.path / "state" / "branches.json").read_text()


def test_inside_a_lease_the_rest_is_refused_with_its_reason(home, old):
    agent = lease_that_wrote(home, old, "--write", "triage")
    status, said = agent.run("omnigraph-cred review triage")
    assert status == 4 and "a review needs exports, which no lease allows" in said
    for command in ("merge", "discard"):
        status, said = agent.run(f"omnigraph-cred {command} triage --yes")
        assert status == 4 and f"under a lease, nobody may {command}" in said
        status, said = agent.run(f"OMNIGRAPH_LEASE= omnigraph-cred {command} triage --yes")
        assert status == 8 and "this lease forbids" in said
    assert not [seen for seen in old.requests if is_at(seen, "POST /branches/merge")]
    assert "triage" in heads(old)


def test_the_daemon_records_no_review_for_a_leases_connection(home, old):
    review = {"target": "main", "commit": "c", "target_commit": None, "changes": ""}
    with home.raw() as raw:
        relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
        url = raw.call("lease_open", graph="prod/kb", **relay)["url"]
        error = raw.call("branch_reviewed", url=url, name="work", review=review)["error"]
    assert error["message"] == "a lease cannot record a review"
