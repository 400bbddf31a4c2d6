"""`omnigraph-gate log`."""

import gzip
import json
import time

import pytest

from omnigraph_cred.gate import log_reader
from omnigraph_credd.conventions.text import timestamp
from tests.support.gate import Gate, serve_kb
from tests.support.home import wait_for, write

GATE = {"program": "omnigraph-gate"}


def line(second, request_id, event="request", **fields):
    usual = {"actor": "ada", "graph": "kb", "branch": "main", "outcome": "ok"}
    when = {"time": f"2026-01-02T03:04:{second:02}Z", "event": event, "request_id": request_id}
    return json.dumps(when | usual | fields) + "\n"


def found(home, *arguments, **options):
    printed = home.ok("log", *arguments, "--json", **GATE, **options)
    return list(map(json.loads, printed.splitlines()))


def ids(home, *arguments, **options):
    return " ".join(each["request_id"] for each in found(home, *arguments, **options))


@pytest.fixture
def logs(home):
    merge = {"branch": "dev", "target_branch": "main"}
    one = line(1, "a") + line(3, "c", "decision", outcome="allow", branch=None, target_branch="dev")
    write(
        home.cwd / "one", one + line(3, "c", outcome="written", **merge) + line(5, "e", graph="hr")
    )
    two = line(2, "b", actor="sso:bob", outcome="refused")
    two += line(4, "d", outcome="written", branch="main", target_branch="new")
    write(home.cwd / "two.gz", gzip.compress(two.encode()))
    return "one", "two.gz"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "a b c d e"),
        ("--actor Bob", "b"),
        ("--actor ob", ""),
        ("--actor sso:bob --actor nobody", "b"),
        ("--graph hr", "e"),
        ("--branch main --outcome written", "c"),
        ("--branch dev", "c"),
        ("--outcome refused --outcome written", "b c d"),
        ("--since 2026-01-02T03:04:02 --until 2026-01-02T04:04:04+01:00", "b c"),
        ("--until 2026-01-02", ""),
    ],
)
def test_it_merges_by_time_and_filters(home, logs, flags, expected):
    assert ids(home, *logs, *flags.split()) == expected


def test_an_actor_is_not_found_by_the_end_of_anothers_name(home):
    names = ("ada", "sso:ada", "sso:mary.ada", "deploy-ada", "ci:repo:ada")
    text = "".join(line(1, name, actor=name) for name in names)
    assert ids(home, "-", "--actor", "ada", input=text) == "ada sso:ada"


def test_a_possible_write_whose_branch_is_not_known_may_be_on_any(home):
    lines = [
        line(1, f"{outcome}-{method}", branch=None, outcome=outcome, method=method)
        for outcome in ("ok", "refused", "unknown")
        for method in ("GET", "POST")
    ]
    assert ids(home, "-", "--branch", "main", input="".join(lines)) == "refused-POST unknown-POST"


def test_a_line_with_one_damaged_field_is_still_shown(home):
    assert ids(home, "-", input=line(1, "a", seconds=0).replace(": 0}", ": 1e999}")) == "a"


def test_a_duration_counts_back_from_now(home):
    lines = (
        line(0, name, time=timestamp(time.time() - ago)) for name, ago in (("a", 9000), ("b", 9))
    )
    assert ids(home, "-", "--since", "2h", input="".join(lines)) == "b"


def test_a_request_with_no_end_and_the_log_of_an_older_gate_are_not_lost(home):
    old = line(1, None, "decision", outcome="deny") + line(2, "cut", "decision", outcome="allow")
    lines = found(home, "-", input=old + line(3, None, "listening") + line(4, "whole"))
    assert [each["outcome"] for each in lines] == ["refused", "ok", "unknown"]
    assert len(found(home, "-", "--all", input=old + line(3, None, "listening"))) == 3


def test_what_no_gate_wrote_is_counted_and_a_callers_text_stays_text(home):
    text = "\ufeffJan 2 host gate[7]: " + line(1, "a", actor="\x1b[2Jx\ny z").replace(
        "}\n", "}\r\n"
    )
    done = home.cred("log", "-", input=text + "Started.\n\n" + line(2, "cut")[:40], **GATE)
    assert done.stdout.splitlines()[1].split()[1:3] == ["\\x1b[2Jx\\ny\\x20z", "ok"]
    assert "skipped 2 lines" in done.stderr and done.returncode == 0


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["missing"], 7, "cannot read missing"),
        (["cut.gz"], 7, "damaged or cut short"),
        (["other"], 2, "has no line of a gate's log"),
        (["one", "--since", "24/12/2026"], 2, "write it like 2h"),
        (["one", "--actor", ""], 2, "is empty"),
    ],
)
def test_bad_input_is_an_error_and_not_an_empty_answer(home, logs, arguments, status, words):
    write(home.cwd / "cut.gz", (home.cwd / "two.gz").read_bytes()[:-12])
    write(home.cwd / "other", "GET / 200\n")
    error = home.error("log", *arguments, **GATE)
    assert error["exit"] == status and words in error["message"]


def test_it_keeps_only_so_many_requests_that_are_under_way(home, monkeypatch):
    monkeypatch.setattr(log_reader, "_MOST_UNDER_WAY", 2)
    text = "".join(line(n, str(n), "decision", outcome="allow") for n in range(4)) + line(9, "3")
    lines = log_reader.merged([str(write(home.cwd / "log", text))], pytest.fail)
    told = [(each.last.fields.request_id, each.outcome) for each in log_reader.requests_in(lines)]
    assert told == [("0", "unknown"), ("1", "unknown"), ("3", "ok"), ("2", "unknown")]


def test_it_reads_what_two_gates_wrote(home, upstream):
    serve_kb(home, ada="change", bob="read")
    gates = [Gate(home, upstream.url) for _ in range(2)]
    for gate, actor in zip(gates, ("ada", "bob"), strict=True):
        gate.ask("POST", "/mutate", actor, json={})
        wait_for(lambda gate=gate: gate.events("request"))
    rows = home.ok("log", *sorted(home.root.glob("gate-*.log")), **GATE).splitlines()
    assert [row.split()[1:7] for row in rows[1:]] == [
        ["ada", "written", "200", "change", "kb", "main"],
        ["bob", "refused", "403", "change", "kb", "main"],
    ]
