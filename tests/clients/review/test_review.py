"""What a review shows, and that it shows all or nothing."""

import csv
import io
import json
import re
import signal
import threading

import pytest

from examples.graph_server import knows, person
from tests.support.home import wait_for, write
from tests.support.review import (
    GRAPH,
    before_each,
    changes_shown,
    deny,
    heads,
    is_at,
    people_on,
    write_to,
)
from tests.support.terminal import Terminal, converse

REVIEW = ("review", "work", *GRAPH)
ADA, ALAN, EDGE = ("node", "Person", "Ada"), ("node", "Person", "Alan"), ("edge", "Knows", "e1")


def many(count):
    return {key: row for number in range(count) for key, row in person(f"p{number:05}").items()}


def test_counts_come_first_and_the_targets_gains_are_no_removals(home, server):
    write_to(server, "main", knows("Alan", "Ada") | knows("Ada", "Ada"))
    server.graph.create("triage")
    write_to(server, "triage", person("Grace", born=1906) | person("Ada", born=1815))
    write_to(server, "triage", knows("Grace", "Ada") | person("Bob") | {EDGE: None})
    write_to(server, "main", person("Edsger"))
    before = heads(server)
    title, *rest = home.ok("review", "triage", *GRAPH).splitlines()
    short = re.fullmatch(r"triage into main, at (\w{8,}): 2 commits by ada", title)[1]
    assert before["triage"].startswith(short) and heads(server) == before
    assert rest == [
        "  Person   2 added   1 changed",
        "  Knows    1 added               1 removed",
        "",
        "+ Person Bob",
        "+ Person Grace    born 1906",
        "~ Person Ada      born 1816 → 1815",
        "+ Knows  Grace → Ada",
        "- Knows  Ada → Alan",
    ]
    assert home.ok("review", "triage", "--stat", *GRAPH).splitlines() == [title, *rest[:2]]
    only_edges = home.ok("review", "triage", "--type", "Knows", *GRAPH)
    assert "Person" not in only_edges and "- Knows Ada → Alan" in only_edges


def test_a_change_that_the_target_has_too_is_none(home, server):
    for branch in ("main", "work"):
        write_to(server, branch, person("Grace"))
    assert home.ok(*REVIEW).splitlines()[1:] == ["  A merge would change nothing."]


def test_an_unmoved_target_needs_no_scratch_branch_and_no_export_of_an_untouched_type(home, old):
    write_to(old, "work", person("Grace"))
    home.ok(*REVIEW)
    posted = [seen.json for seen in old.requests if seen.method != "GET"]
    assert posted == [{"branch": name, "type_names": ["Person"]} for name in ("main", "work")]


@pytest.mark.parametrize("release", ["0.8", "0.10", "0.13"])
def test_a_server_that_would_ignore_a_dry_run_is_never_sent_one(home, serve, release):
    server = serve(release)
    write_to(server, "work", person("Grace"))
    write_to(server, "main", person("Edsger"))
    home.ok(*REVIEW)
    (merge,) = [seen.json for seen in server.requests if is_at(seen, "POST /branches/merge")]
    assert list(merge) == ["source", "target"] and merge["target"].startswith("review-scratch-")


def test_a_dry_run_is_not_sent_again_to_a_server_that_has_been_downgraded(home, new):
    write_to(new, "work", person("Grace"))
    write_to(new, "main", person("Edsger"))
    before_each(new, "POST /branches/merge", lambda _: setattr(new, "contract", "0.13"))
    assert "answered 400" in home.error(*REVIEW)["message"]
    assert not [seen for seen in new.ran if seen.method == "POST"]


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({ADA: None, ALAN: None}, "Person is emptied: it loses 2 of 2 rows"),
        ({ADA: None, ALAN: None} | person("Bob"), "Person is replaced: it loses 2 of 2 rows"),
        (person("Ada") | person("Alan"), "Person.born becomes null in 2 rows"),
        (knows("Ada", "Alan"), "Knows gains 1 edge that the target already has"),
    ],
    ids=["emptied", "replaced", "null", "duplicate"],
)
def test_damage_is_pointed_out_under_the_counts(home, server, changes, warning):
    write_to(server, "work", changes)
    assert f"\n  warning: {warning}" in home.ok(*REVIEW, "--stat")
    assert warning in home.cred(*REVIEW, "--format", "csv").stderr


def test_an_edge_that_takes_the_place_of_its_twin_is_no_duplicate(home, server):
    write_to(server, "work", {EDGE: None} | knows("Ada", "Alan"))
    assert "already has" not in home.ok(*REVIEW)


def test_a_conflict_shows_each_side_and_the_other_changes_too(home, server):
    write_to(server, "work", person("Ada", born=1) | person("Grace") | knows("Grace", "Alan"))
    write_to(server, "main", person("Ada", born=2) | {ALAN: None})
    before = heads(server)
    assert home.ok(*REVIEW).splitlines()[1:] == [
        "  Person   1 added   2 in conflict",
        "  Knows              2 in conflict",
        "",
        "! Person Alan     conflict: orphan edge",
        "    main: has no such row",
        '    work: name "Alan", born 1912',
        "! Person Ada      conflict: divergent update",
        '    main: name "Ada", born 2',
        '    work: name "Ada", born 1',
        "+ Person Grace",
        "! Knows  Grace → Alan  conflict: orphan edge",
        "    main: has no such row",
        '    work: from "Grace", to "Alan"',
        "! Knows  Ada → Alan  conflict: orphan edge",
        "    main: has no such row",
        '    work: from "Ada", to "Alan"',
    ]
    assert heads(server) == before


def test_conflicts_that_cannot_be_set_aside_give_a_marked_plain_comparison(home, old):
    write_to(old, "work", person("Ada", born=1) | person("Grace"))
    write_to(old, "main", person("Ada", born=2))
    deny(old, "POST /load")
    shown = home.ok(*REVIEW)
    assert "plain comparison, because its conflicts could not be set aside" in shown
    assert "! Person Ada" in shown and "+ Person Grace" in shown and len(heads(old)) == 2


def test_a_broken_constraint_that_names_no_row_is_still_told(home, new):
    write_to(new, "work", person("Grace"))
    write_to(new, "main", person("Edsger"))
    conflict = {"entity_kind": "node", "type_name": "Person", "kind": "value", "message": "too old"}
    before_each(new, "POST /branches/merge", lambda _: (409, {"merge_conflicts": [conflict]}))
    assert "warning: The merge would be refused: too old" in home.ok(*REVIEW)


def test_every_page_is_read(home, new):
    write_to(new, "work", many(9000))
    assert len(changes_shown(home, "work")) == 9000
    assert sum(is_at(seen, "GET /branches/diff") for seen in new.requests) == 2


@pytest.mark.parametrize("answer", [(500, {"error": "no"}), (200, {}), lambda _: None])
def test_a_page_that_fails_fails_the_review(home, new, answer):
    write_to(new, "work", many(3))
    new.page_size = 2
    new.script = lambda seen: answer if "page_token" in seen.path else None
    done = home.cred(*REVIEW)
    assert (done.returncode, done.stdout) == (7 if callable(answer) else 8, "")
    assert "no review of 'work'" in home.error("merge", "work", *GRAPH)["message"]


@pytest.mark.parametrize("cut", ["no last chunk", "in a line", "between lines"])
def test_an_export_that_is_cut_fails_the_review(home, old, cut):
    write_to(old, "work", person("Grace"))

    def cut_short(seen):
        whole = old.export(seen.json)
        if cut == "no last chunk":
            head = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"
            return lambda handler: handler.wfile.write(head + b"%x\r\n%s\r\n" % (len(whole), whole))
        return 200, whole[:-5] if cut == "in a line" else whole.splitlines(keepends=True)[0]

    before_each(old, "POST /export", cut_short)
    error = home.error(*REVIEW)
    assert (error["exit"], error["message"]) == (
        7,
        "the export of 'main' was cut short, so nothing is shown",
    )


@pytest.mark.parametrize("target_has_moved", [False, True])
def test_a_branch_that_moves_is_read_again_and_never_mixed(home, server, target_has_moved):
    write_to(server, "work", person("Grace"))
    if target_has_moved:
        write_to(server, "main", person("Edsger"))
    before_each(server, "GET /schema", lambda _: write_to(server, "work", person("Late")))
    shown = home.json(*REVIEW)
    assert [change["id"] for change in shown["changes"]] == ["Grace", "Late"]
    assert (shown["commit"], shown["commits"]) == (heads(server)["work"], 2)
    before_each(server, "GET /schema", lambda _: write_to(server, "work", person("Late")), 99)
    error = home.error(*REVIEW)
    assert (error["exit"], error["code"]) == (4, "branch_moved") and len(heads(server)) == 2


def test_a_target_that_moves_between_the_exports_shows_no_removal(home, old):
    write_to(old, "work", person("Grace"))
    before_each(old, "GET /schema", lambda _: write_to(old, "main", person("Alan", born=1)))
    assert [change["id"] for change in changes_shown(home, "work")] == ["Grace"]


@pytest.fixture
def stuck(home, old):
    """A review that waits in its trial merge, with both scratch branches made."""
    write_to(old, "work", person("Grace"))
    write_to(old, "main", person("Edsger"))
    release = threading.Event()
    before_each(old, "POST /branches/merge", lambda _: release.wait(60) and None)
    review = home.spawn("omnigraph-cred", *REVIEW, env={"LOGNAME": "grace.h"})
    wait_for(lambda: is_at(old.requests[-1], "POST /branches/merge") if old.requests else False)
    yield review
    release.set()


def test_scratch_branches_say_whose_they_are_and_go_after_ctrl_c(old, stuck):
    scratch = set(heads(old)) - {"main", "work"}
    assert [name.rpartition("-")[0] for name in scratch] == ["review-scratch-graceh"] * 2
    stuck.send_signal(signal.SIGINT)
    assert stuck.wait(60) == 130 and set(heads(old)) == {"main", "work"}


def test_the_next_review_removes_what_a_crash_left_and_not_what_is_in_use(home, old, stuck):
    home.ok(*REVIEW)
    assert len(heads(old)) == 4
    stuck.kill()
    stuck.wait()
    home.ok(*REVIEW)
    assert set(heads(old)) == {"main", "work"}
    assert "scratch" not in (home.path / "state" / "branches.json").read_text()


@pytest.mark.parametrize("denied", ["POST /branches", "POST /branches/merge"])
def test_who_may_not_try_the_merge_gets_a_marked_plain_comparison(home, old, denied):
    write_to(old, "work", person("Grace"))
    write_to(old, "main", person("Edsger"))
    deny(old, denied)
    shown = home.ok(*REVIEW)
    assert "It includes the changes that 'main' has had of its own" in shown
    assert "- Person Edsger" in shown and len(heads(old)) == 2
    assert home.json(*REVIEW)["includes_target_changes"]


def test_who_may_not_export_is_told_which_right_is_missing(home, old):
    write_to(old, "work", person("Grace"))
    write_to(old, "main", person("Edsger"))
    deny(old, "POST /export")
    error = home.error(*REVIEW)
    assert error["exit"] == 8 and "you need the right `export` on 'main'" in error["hint"]


def test_what_could_not_be_checked_is_said(home, new):
    write_to(new, "work", knows("Alan", "Ada"))
    deny(new, "POST /export", "GET /schema")
    shown = home.ok(*REVIEW)
    assert "Without the right `export` on 'main'" in shown and "may not read the schema" in shown


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["wrok"], 3, "did you mean 'work'?"),
        (["work", "--into", "nowhere"], 3, "the graph has no branch 'nowhere'"),
        (["work", "--into", "work"], 2, "'work' cannot be merged into itself"),
        (["main"], 2, "'main' cannot be merged into itself"),
        ([" main"], 2, "space around it"),
        (["work", "--into", ""], 2, "is empty"),
    ],
)
@pytest.mark.parametrize("command", [["review"], ["merge", "--yes", "--delete"]], ids=len)
def test_a_wrong_name_changes_nothing(home, server, command, arguments, status, words):
    write_to(server, "work", person("Grace"))
    before, error = heads(server), home.error(*command, *arguments, *GRAPH)
    assert error["exit"] == status and words in error["message"] + error["hint"]
    assert heads(server) == before


def test_a_wrong_type_or_format_is_refused(home, old):
    assert home.error(*REVIEW, "--type", "Persn")["hint"] == "did you mean 'Person'?"
    done = home.cred(*REVIEW, "--stat", "--format", "csv")
    assert done.returncode == 2 and "--stat leaves them out" in done.stderr


@pytest.mark.parametrize("command", ["branches", "review work", "merge work", "discard work"])
def test_a_server_that_is_down_or_is_no_omnigraph(home, old, command):
    old.script = lambda _: (200, b"<html>")
    assert "the server's answer is not a list" in home.error(*command.split(), *GRAPH)["message"]
    old.__exit__()
    error = home.error(*command.split(), *GRAPH)
    assert error["exit"] == 7 and f"the request to {old.url} failed" in error["message"]


def test_no_config_chooses_the_target(home, old):
    old.graph.create("theirs")
    write_to(old, "work", person("Grace"))
    home.project("version: 1\ndefaults: {branch: theirs}")
    assert home.json(*REVIEW)["target"] == "main"
    home.ok("merge", "work", *GRAPH)
    assert "Grace" in people_on(old) and "Grace" not in people_on(old, "theirs")


def test_the_formats_for_programs(home, server):
    server.schema = "node Person { name: String @key  born: Date? } edge Knows: Person -> Person"
    write_to(server, "work", person("=1+1\n\u202e") | person("Ada", born=1) | {EDGE: None})
    added, changed, removed = shown = changes_shown(home, "work")
    assert (added["op"], added["id"], added["before"]) == ("add", "=1+1\n\u202e", None)
    assert changed == {
        "op": "change",
        "kind": "node",
        "type": "Person",
        "id": "Ada",
        "before": {"name": "Ada", "born": "1974-12-22"},
        "after": {"name": "Ada", "born": "1970-01-02"},
        "conflict": None,
    }
    assert (removed["kind"], removed["before"]) == ("edge", {"from": "Ada", "to": "Alan"})
    whole = home.json(*REVIEW)
    assert whole.pop("changes") == shown and whole == home.json(*REVIEW, "--stat")
    counts = {"add": 1, "change": 1, "remove": 0, "conflict": 0}
    assert whole["counts"][0] == {"kind": "node", "type": "Person", **counts}
    table = list(csv.reader(io.StringIO(home.ok(*REVIEW, "--format", "csv"))))
    assert table[:3] == [
        ["op", "kind", "type", "id", "property", "before", "after", "conflict"],
        ["add", "node", "Person", "'=1+1\\n\\u202e", "name", "", "'=1+1\\n\\u202e", ""],
        ["change", "node", "Person", "Ada", "born", "1974-12-22", "1970-01-02", ""],
    ]


def test_on_a_terminal_there_are_colours_and_no_value_can_begin_a_line(home, old):
    write_to(
        old, "work", person("Eve", note="x" * 20 + " - Person Ada" * 20 + "\n+ Person \x1b[2J")
    )
    status, screen = converse(home, *REVIEW, columns=60)
    assert status == 0 and "\x1b[32m+ Person Eve" in screen and "\x1b[2J" not in screen
    _, plain = converse(home, *REVIEW, columns=60, env={"NO_COLOR": "1"})
    first, *rest = plain.splitlines()[3:]
    assert "\x1b" not in plain and first.startswith("+ Person Eve") and len(rest) > 3
    assert all(line.startswith(" " * 6) and len(line) <= 60 for line in rest)


def test_a_long_review_goes_to_the_pager_and_counts_only_if_all_of_it_did(home, old):
    write_to(old, "work", many(9000))
    status, screen = converse(home, *REVIEW, env={"PAGER": "head -n 2"})
    assert status == 0 and "does not count as a review" in screen
    assert "no review of 'work'" in home.error("merge", "work", *GRAPH)["message"]
    pager = write(home.root / "pager", "#!/bin/sh\necho paged $(grep -c +)\n", 0o700)
    assert converse(home, *REVIEW, env={"PAGER": pager})[1].endswith("paged 9000\n")
    home.ok("merge", "work", *GRAPH)


def test_progress_shows_once_the_review_turns_out_to_be_slow(home, old):
    write_to(old, "work", person("Grace"))
    release = threading.Event()
    before_each(old, "POST /export", lambda _: release.wait(60) and None)
    terminal = Terminal(home, "omnigraph-cred", *REVIEW)
    terminal.expect("Comparing")
    release.set()
    assert terminal.finish() == 0 and "Grace" in terminal.screen


def test_a_temporary_file_that_cannot_grow_is_a_clear_error(home, old):
    write_to(old, "work", many(40000))
    home.start()
    command = f"trap '' XFSZ; ulimit -f 100; omnigraph-cred {' '.join(REVIEW)} --json"
    error = json.loads(home.run("sh", "-c", command).stderr)["error"]
    assert error["message"].startswith("cannot keep the rows in a temporary file")
