"""What a merge promises, and `discard` and `branches`."""

import json
import stat

import pytest

from examples.graph_server import knows, person
from tests.support.home import write
from tests.support.lease import Agent
from tests.support.review import GRAPH, before_each, deny, heads, is_at, people_on, write_to
from tests.support.terminal import converse

REVIEW, MERGE, DISCARD = ((name, "work", *GRAPH) for name in ("review", "merge", "discard"))
AT_FIRST = {"Ada": 1816, "Alan": 1912}


@pytest.fixture
def work(old):
    write_to(old, "work", person("Grace"))
    return old


def test_it_merges_what_was_reviewed(home, server):
    write_to(server, "work", person("Grace"))
    home.ok(*REVIEW)
    assert home.json(*MERGE) == {
        "branch": "work",
        "target": "main",
        "commit": heads(server)["work"],
        "commits": 1,
        "conflicts_settled": 0,
        "deleted": False,
    }
    assert "Grace" in people_on(server) and len(heads(server)) == 2
    assert home.ok(*MERGE, "--delete") == "'main' already has all of 'work'. Deleted 'work'.\n"
    records = home.path / "state" / "branches.json"
    assert json.loads(records.read_text()) == {"version": 1, "branches": []}
    assert stat.S_IMODE(records.stat().st_mode) == 0o600


@pytest.mark.parametrize("flags", [[], ["--yes"], ["--keep", "branch", "--delete"]], ids=len)
def test_a_branch_that_has_moved_since_the_review_is_not_merged(home, work, flags):
    home.ok(*REVIEW)
    write_to(work, "work", person("Late"))
    write_to(work, "work", person("Later"))
    home.ok(*REVIEW, "--stat")
    error = home.error(*MERGE, *flags)
    assert (error["exit"], error["code"]) == (4, "branch_moved")
    assert "'work' has moved by 2 commits" in error["message"] and people_on(work) == AT_FIRST
    assert error["hint"] == "run: omnigraph-cred review work --into main --graph prod/kb"
    home.ok(*MERGE, "--if-commit", heads(work)["work"])
    assert "Later" in people_on(work)


def test_if_commit_takes_the_start_of_an_id_only_if_that_fits_one_commit(home, work):
    write_to(work, "work", person("Late"))
    *_, first, second = work.graph.histories["work"]
    first.id = second.parent = "01SAMESECOND1"
    second.id = "01SAMESECOND2X"
    assert "has moved by 1 commit" in home.error(*MERGE, "--if-commit", first.id)["message"]
    assert "2 commits of 'work' begin" in home.error(*MERGE, "--if-commit", "01SAMESE")["message"]
    assert "does not have the commit" in home.error(*MERGE, "--if-commit", "01OTHER0")["message"]
    assert "at least 8 characters" in home.error(*MERGE, "--if-commit", "01")["message"]
    assert "is empty" in home.error(*MERGE, "--yes", "--if-commit", "")["message"]
    assert people_on(work) == AT_FIRST
    assert " at 01SAMESECOND2: " in home.ok(*REVIEW, "--stat")
    home.ok(*MERGE, "--if-commit", "01SAMESECOND2")


@pytest.mark.parametrize("flags", [["--stat"], ["--type", "Person"], ["--into", "other"]], ids=len)
def test_without_a_whole_review_a_script_has_to_say_yes(home, work, flags):
    work.graph.create("other")
    home.ok(*REVIEW, *flags)
    error = home.error(*MERGE)
    assert error["exit"] == 2 and "no review of 'work' into 'main'" in error["message"]
    assert people_on(work) == AT_FIRST
    home.ok(*MERGE, "--yes")
    assert "Grace" in people_on(work)


def test_without_a_review_a_terminal_shows_the_counts_and_asks(home, work):
    status, screen = converse(home, *MERGE, answers=[("[y/N]", "\n")])
    assert status == 2 and "Person   1 added" in screen and people_on(work) == AT_FIRST
    assert converse(home, *MERGE, answers=[("[y/N]", "y\n")])[0] == 0
    assert "Grace" in people_on(work)


@pytest.mark.parametrize("command", [MERGE, DISCARD], ids=["merge", "discard"])
def test_a_branch_that_a_lease_can_write_is_left_alone(home, work, command):
    agent, other = Agent(home, "--write", "work"), Agent(home, "--write", "other")
    before, error = heads(work), home.error(*command, "--yes")
    assert (error["exit"], error["code"], heads(work)) == (4, "branch_in_use", before)
    assert error["hint"].endswith(f"omnigraph-cred leases revoke {agent.id}")
    home.ok("leases", "revoke", agent.id)
    home.ok(*command, "--yes")
    other.finish()


def test_a_write_just_before_the_copy_stops_the_merge(home, work):
    before_each(work, "POST /branches", lambda _: write_to(work, "work", person("Late")))
    assert "has moved by 1 commit" in home.error(*MERGE, "--yes")["message"]
    assert people_on(work) == AT_FIRST and len(heads(work)) == 2


def test_a_write_just_after_the_copy_stays_out_and_is_not_deleted(home, work):
    before_each(work, "POST /branches/merge", lambda _: write_to(work, "work", person("Late")))
    done = home.cred(*MERGE, "--yes", "--delete")
    assert (done.returncode, done.stdout) == (4, "Merged 1 commit of 'work' into 'main'.\n")
    assert "'work' has just gained 1 commit, so it is kept" in done.stderr
    assert "Late" not in people_on(work) and "Late" in people_on(work, "work")


@pytest.mark.parametrize("moment", ["before", "during", "after"])
def test_without_the_right_to_copy_a_commit_that_slips_in_is_told_loudly(home, work, moment):
    def script(seen):
        is_merge = is_at(seen, "POST /branches/merge")
        if is_at(seen, "POST /branches") and not is_merge:
            if moment == "before":
                write_to(work, "work", person("Late"))
            return 403, {"error": "denied"}
        if is_merge:
            answer = work.usual_answer(seen) if moment == "after" else None
            write_to(work, "work", person("Late"))
            return answer
        return None

    work.script = script
    done = home.cred(*MERGE, "--yes")
    status, words, merged = {
        "before": (4, "has moved by 1 commit", set()),
        "during": (4, "THE MERGE HAPPENED, WITH 1 COMMIT THAT NOBODY REVIEWED", {"Grace", "Late"}),
        "after": (0, "", {"Grace"}),
    }[moment]
    assert done.returncode == status and words in done.stderr
    assert set(people_on(work)) - set(AT_FIRST) == merged


@pytest.fixture
def conflicting(server):
    write_to(server, "work", person("Ada", born=1) | person("Grace") | person("Same", born=5))
    write_to(server, "main", person("Ada", born=2) | person("Same", born=5))
    return server


def test_a_conflict_changes_nothing_and_lists_the_rows(home, conflicting):
    before, done = heads(conflicting), home.cred(*MERGE, "--yes", "--delete")
    assert (done.returncode, heads(conflicting)) == (8, before)
    assert done.stdout == "! Person Ada  divergent_update for id 'Ada'\n"
    assert "1 conflict with 'main'; nothing was changed" in done.stderr
    (row,) = json.loads(home.cred(*MERGE, "--yes", "--json").stdout)["conflicts"]
    assert (row["type"], row["id"], row["conflict"]) == ("Person", "Ada", "divergent_update")


def test_more_conflicts_than_an_error_message_holds_are_all_listed(home, old):
    for born, branch in enumerate(("work", "main")):
        rows = {key: row for n in range(2000) for key, row in person(str(n), born=born).items()}
        write_to(old, branch, rows)
    assert len(home.cred(*MERGE, "--yes").stdout.splitlines()) == 2000


@pytest.mark.parametrize(("side", "born"), [("branch", 1), ("target", 2)])
def test_keep_settles_them_and_writes_only_to_scratch_branches(home, conflicting, side, born):
    before = heads(conflicting)
    assert home.json(*MERGE, "--yes", "--keep", side)["conflicts_settled"] == 1
    assert people_on(conflicting) == {"Ada": born, "Alan": 1912, "Grace": None, "Same": 5}
    assert heads(conflicting) | {"main": before["main"]} == before
    assert conflicting.graph.histories["main"][-1].parent == before["main"]


def test_keep_removes_one_of_two_edges_between_the_same_nodes(home, old):
    write_to(old, "main", knows("Ada", "Ada", "stays"))
    old.graph.create("later")
    write_to(old, "later", knows("Ada", "Alan", "goes") | knows("Ada", "Ada", "comes"))
    write_to(old, "main", {("node", "Person", "Alan"): None})
    home.ok("merge", "later", *GRAPH, "--yes", "--keep", "target")
    assert sorted(key[2] for key in old.graph.rows("main")) == ["Ada", "comes", "stays"]


def test_keep_loses_no_edge_to_an_export_that_is_cut_between_lines(home, old):
    write_to(old, "main", knows("Ada", "Ada", "stays"))
    old.graph.create("later")
    write_to(old, "later", {("node", "Person", "Alan"): None})
    write_to(old, "main", knows("Ada", "Alan", "goes"))

    def cut(seen):
        if is_at(seen, "POST /export") and seen.json["type_names"] == ["Knows"]:
            return 200, b"".join(old.export(seen.json).splitlines(keepends=True)[:-1])
        return None

    old.script, before = cut, heads(old)
    error = home.error("merge", "later", *GRAPH, "--yes", "--keep", "branch")
    assert "was cut short" in error["message"] and heads(old) == before


HALFWAY = 500, {"error": "Concurrent modification: table version 5 already exists for node:Person"}


def test_a_merge_that_an_old_server_stops_halfway_is_asked_for_again(home, work):
    before_each(work, "POST /branches/merge", lambda _: HALFWAY)
    assert "Merged 1 commit" in home.ok(*MERGE, "--yes") and "Grace" in people_on(work)


@pytest.mark.parametrize("has_changes", [True, False])
def test_if_it_stops_again_that_is_a_success_only_if_nothing_was_to_change(home, old, has_changes):
    write_to(old, "work", person("Ada", born=1816 + has_changes))
    before_each(old, "POST /branches/merge", lambda _: HALFWAY, 2)
    done = home.cred(*MERGE, "--yes", "--delete")
    assert (done.returncode, "work" in heads(old)) == ((8, True) if has_changes else (0, False))


def test_a_target_that_moves_cannot_make_the_merge_do_what_was_not_shown(home, server):
    alan = ("node", "Person", "Alan")
    write_to(server, "work", {alan: None} | person("Grace"))
    write_to(server, "main", {alan: None})
    assert "Alan" not in home.ok(*REVIEW)
    write_to(server, "main", person("Alan", born=1912))
    error = home.error(*MERGE, "--yes")
    assert error["exit"] == 4 and "no longer those that you reviewed" in error["message"]
    home.ok(*REVIEW)
    write_to(server, "main", person("Grace", born=1))
    done = home.cred(*MERGE)
    assert (done.returncode, done.stdout) == (8, "! Person Grace  divergent insert\n")


def test_keep_takes_no_row_whose_conflict_has_gone_since_the_review(home, conflicting):
    home.ok(*REVIEW)
    write_to(conflicting, "main", person("Ada", born=1816))
    assert home.error(*MERGE, "--keep", "target")["code"] == "branch_moved"
    assert people_on(conflicting)["Ada"] == 1816


def test_a_review_counts_although_an_earlier_branch_had_the_name(home, work):
    Agent(home, "--write", "triage", "--branch", "work").finish()
    work.graph.delete("triage")
    work.graph.create("triage")
    write_to(work, "triage", person("Bob"))
    home.ok("review", "triage", *GRAPH)
    write_to(work, "triage", person("Late"))
    assert "has moved by 1" in home.error("merge", "triage", "--yes", *GRAPH)["message"]


def test_unpublished_commits_are_told_of_and_not_discarded_unasked(home, new):
    new.propose("work", person("Eve"))
    assert "has 1 unpublished commit, which a merge leaves out" in home.ok(*REVIEW)
    assert home.error(*DISCARD)["message"] == "'work' has 1 unmerged commit"


def test_who_may_not_delete_scratch_branches_makes_no_more_of_them(home, work):
    write_to(work, "main", person("Edsger"))
    deny(work, "DELETE /branches/")
    assert "is left, until the next review" in home.cred(*REVIEW).stderr
    assert "plain comparison" in home.ok(*REVIEW)
    home.ok(*MERGE)
    assert len(heads(work)) == 4


def test_keep_settles_no_conflict_that_came_up_after_the_review(home, conflicting):
    home.ok(*REVIEW)
    write_to(conflicting, "main", person("Grace", born=1906))
    error = home.error(*MERGE, "--keep", "branch")
    assert error["exit"] == 4 and "no longer those that you reviewed" in error["message"]
    home.ok(*REVIEW)
    write_to(conflicting, "main", person("Edsger"))
    home.ok(*MERGE, "--keep", "branch")
    assert people_on(conflicting)["Grace"] is None and "Edsger" in people_on(conflicting)


@pytest.mark.parametrize("has_run", [True, False])
@pytest.mark.parametrize("lost", [lambda _: None, (504, {})], ids=["closed", "504"])
def test_if_the_answer_is_lost_the_commits_tell(home, work, has_run, lost):
    def lose(seen):
        if has_run:
            work.usual_answer(seen)
        return lost

    before_each(work, "POST /branches/merge", lose)
    done = home.cred(*MERGE, "--yes", "--delete")
    told = "answer was lost, but 'main' has it" if has_run else "'main' does not have the merge"
    assert told in done.stderr and (done.returncode == 0) == has_run
    assert set(heads(work)) == ({"main"} if has_run else {"main", "work"})
    assert sum(is_at(seen, "POST /branches/merge") for seen in work.requests) == 1


def test_a_missing_right_is_named(home, work):
    deny(work, "POST /branches/merge", "DELETE /branches/work")
    assert "`branch_merge` on 'main'" in home.error(*MERGE, "--yes", "--delete")["hint"]
    assert "`branch_delete` on 'work'" in home.error(*DISCARD, "--yes")["hint"]
    assert people_on(work) == AT_FIRST and len(heads(work)) == 2


def test_a_damaged_record_merges_nothing(home, work):
    write(home.path / "state" / "branches.json", "{")
    assert "branches.json is damaged" in home.error(*MERGE, "--yes")["message"]
    assert people_on(work) == AT_FIRST


def test_discard_says_what_would_be_lost(home, server):
    name = "team/a b%2F"
    server.graph.create(name)
    write_to(server, name, person("Grace"))
    discard = ("discard", name, *GRAPH)
    assert home.error(*discard)["message"] == f"'{name}' has 1 unmerged commit"
    status, screen = converse(home, *discard, answers=[("[y/N]", "n\n")])
    assert status == 2 and "has 1 unmerged commit" in screen and name in heads(server)
    assert converse(home, *discard, answers=[("[y/N]", "y\n")])[0] == 0
    assert home.json(*DISCARD)["unmerged_commits"] == 0 and list(heads(server)) == ["main"]


def test_discard_refuses_main_and_a_branch_that_is_not_there(home, old):
    for command in (["discard", "main"], ["merge", "main", "--into", "work", "--delete"]):
        assert home.error(*command, "--yes", *GRAPH)["message"] == "'main' cannot be deleted"
    assert home.error("discard", "wrok", "--yes", *GRAPH)["code"] == "unknown_branch"
    assert not [seen for seen in old.requests if seen.method == "DELETE"]


def test_branches_lists_a_name_that_no_command_would_take(home, old):
    old.graph.create("odd\u00a0")
    assert [row["name"] for row in home.json("branches", *GRAPH)["branches"]] == sorted(heads(old))


def test_branches_counts_only_what_is_not_merged(home, server):
    write_to(server, "work", person("Grace"))
    home.ok(*MERGE, "--yes")
    agent = Agent(home, "--write", "work")
    assert agent.status("POST /queries/add_person", headers=server.headers) == 200
    header, main, work = (line.split() for line in home.ok("branches", *GRAPH).splitlines())
    assert header == ["BRANCH", "COMMIT", "TIME", "ACTOR", "AHEAD", "LEASE"]
    assert main[:2] + main[3:] == ["main", heads(server)["main"], "ada", "-", "-"]
    assert work[:2] + work[3:] == ["work", heads(server)["work"], "ada", "1", agent.id]
    assert work[2].startswith("20") and work[2].endswith("Z")
