"""A long lease's log: its parts, the counts of those that are removed, `-n` and `--follow`."""

import json
import os
import time
from collections import Counter

import pytest

from omnigraph_cred.lease.log import HoldersLog
from omnigraph_credd.conventions.system import seconds_since_boot
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.leases import log_file, log_parts, log_reading
from omnigraph_credd.leases.log_file import PART_SIZE, LeaseLogFile
from omnigraph_credd.leases.log_reading import LogReader
from omnigraph_credd.wire.messages import LeaseLog
from tests.support.home import wait_for


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Its parts hold about ten lines, and its pages about three."""
    monkeypatch.setattr(log_file, "PART_SIZE", 1000)
    monkeypatch.setattr(log_reading, "_PAGE", 250)
    opened = LeaseLogFile(tmp_path / "leases")
    yield opened
    opened.close()


def add(log, query, outcome="allowed", route="POST /query", time="then"):
    log.write(time=time, route=route, query=query, outcome=outcome)
    if log.rotate_if_full():
        log_parts.count_and_remove_old_parts(log.path.parent, log.id)


def page(log, warn=pytest.fail, is_running=False, **fields):
    reader = LogReader(log.path.parent, log.id, warn)
    return reader.page(LeaseLog(lease=log.id, **fields), is_running=is_running, now=time.time())


def records_of(log, warn=pytest.fail, **fields):
    pages = [page(log, warn, **fields)]
    while pages[-1]["next_offset"] is not None:
        pages.append(page(log, warn, offset=pages[-1]["next_offset"]))
    return [record for each in pages for record in each["records"]]


def queries_of(log, **fields):
    return [record["query"] for record in records_of(log, **fields)]


def test_the_parts_read_as_one_log_from_any_number_of_last_lines(log):
    assert queries_of(log) == queries_of(log, last=3) == []
    names = []
    for number in range(45):
        names.append(f"q{number}")
        add(log, names[-1])
        assert queries_of(log, last=2) == names[-2:]
    assert len(list(log.path.parent.iterdir())) == 5 and queries_of(log) == names
    for count in range(50):
        assert queries_of(log, last=count) == names[max(45 - count, 0) :]


def test_the_log_is_bounded_and_no_flood_pushes_out_what_was_done(log):
    for number in range(1500):
        add(log, f"flood-{number}", "refused", route=f"M{number} (unknown)")
        if number == 700:
            add(log, "drop_all", route="POST /mutate", time="the moment")
        add(log, "people", time=f"t{number}")
    assert len(list(log.path.parent.iterdir())) == 2 + log_parts.KEPT_LATER_PARTS
    records, counts = records_of(log), Counter()
    for record in records:
        counts[record["outcome"]] += record.get("count", 1)
    assert counts == {"allowed": 1501, "refused": 1500} and log.count_allowed() == 1501
    assert len(records) < 300 and records[0]["query"] == "flood-0"
    (mutation,) = (record for record in records if record["route"] == "POST /mutate")
    assert (mutation["query"], mutation["time"], mutation["count"]) == ("drop_all", "the moment", 1)
    (reads,) = (record for record in records if record["query"] == "people" and "count" in record)
    assert int(reads["last_time"][1:]) - int(reads["time"][1:]) + 1 == reads["count"] > 1400


def test_a_reader_whose_part_is_removed_goes_on_and_is_told(log):
    for number in range(30):
        add(log, f"q{number}")
    offset, warnings = page(log, last=8)["next_offset"], []
    for number in range(30, 200):
        add(log, f"q{number}")
    assert records_of(log, warnings.append, offset=offset)[-1]["query"] == "q199"
    assert warnings == ["a part of the log was removed while it was read, and is now only counted"]


def test_the_holder_moves_to_the_new_part_and_still_fills_in_the_old(log):
    def allow():
        text, end = log.write(time="then", outcome="allowed")
        line = {"text": text, "end": end, "reuse_seconds": 60, "log": str(log.path)}
        return holder.remember("q", line, seconds_since_boot())

    holder = HoldersLog(str(log.path))
    ends = [allow(), *(holder.repeat("q") for _ in range(20))]
    assert log.rotate_if_full() and holder.repeat("q") is None
    ends += [allow(), holder.repeat("q")]
    for end in ends:
        holder.fill_in_status(end, 200)
    holder.close()
    assert [record["status"] for record in records_of(log)] == [200] * 23
    assert log.count_allowed() == 23


def test_a_rotation_gives_an_ended_lease_no_new_life(log):
    log.unlock()
    for _ in range(15):
        add(log, "q", "refused")
    holder = HoldersLog(str(log.path))
    holder.remember("q", {"text": '{"time":"t"}\n', "end": 0, "reuse_seconds": 60}, float("inf"))
    assert log.path.suffix == ".2" and holder.repeat("q") is None
    holder.close()


def test_a_follower_gets_no_half_line_and_waits_a_little_for_a_status(log):
    add(log, "old", time=timestamp(time.time() - 60))
    add(log, "new", time=timestamp(time.time() + 60))
    with log.path.open("a") as file:
        file.write('{"v":')
    first = page(log, is_running=True, follow=True)
    assert [record["query"] for record in first["records"]] == ["old"]
    (record,) = page(log, is_running=True, offset=first["end_offset"])["records"]
    assert record["query"] == "new"


def test_an_old_log_goes_with_all_its_parts_and_its_age_is_that_of_its_last(log, monkeypatch):
    monkeypatch.setattr(log_parts, "KEPT_LOGS", 2)
    folder = log.path.parent
    for _ in range(15):
        add(log, "q")
    os.utime(folder / f"{log.id}.log", (1, 1))
    for name in ("0000000a.log", "0000000a.log.1", "0000000a.log.9"):
        (folder / name).touch()
        os.utime(folder / name, (2, 2))
    log_parts.remove_oldest_logs(folder, in_use=())
    assert {path.name for path in folder.iterdir()} == {f"{log.id}.log", f"{log.id}.log.2"}


def test_a_rotation_changes_neither_the_summary_nor_the_counts(home, lend):
    agent = lend("--json")
    assert [agent.status("GET /schema"), agent.status("POST /export", {})] == [200, 403]
    first = home.path / "state" / "leases" / f"{agent.id}.log"
    with first.open("ab") as file:
        file.write((b" " * 1023 + b"\n") * (PART_SIZE >> 10))
    second = first.with_name(f"{first.name}.2")
    wait_for(second.exists)
    assert [agent.status("GET /schema") for _ in range(2)] == [200, 200]
    assert len(second.read_text().splitlines()) == 2 and second.stat().st_mode & 0o777 == 0o600
    (row,) = home.json("leases")["leases"]
    summary = agent.summary()
    assert (row["allowed"], row["refused"]) == (summary["allowed"], summary["refused"]) == (3, 1)
    assert [record["status"] for record in agent.log()] == [200, None, 200, 200]


def test_the_command_shows_the_last_lines_and_follows_until_the_end(home, lend):
    agent = lend()
    for route in ("GET /schema", "GET /branches", "GET /snapshot"):
        agent.ask(route)
    command = ("leases", "log", agent.id)
    assert [line.split()[2] for line in home.ok(*command, "-n", "2").splitlines()[1:]] == [
        "/branches",
        "/snapshot",
    ]
    assert home.json(*command, "-n", "0") == {"records": []}
    assert home.ok(*command, "-n", "0").split()[0] == "TIME"
    as_table = home.spawn("omnigraph-cred", *command, "-n", "1", "--follow")
    as_json = home.spawn("omnigraph-cred", *command, "-n", "1", "-f", "--json")
    assert json.loads(as_json.stdout.readline())["route"] == "GET /snapshot"
    assert as_table.stdout.readline().startswith("TIME")
    agent.ask("GET /commits")
    assert json.loads(as_json.stdout.readline())["route"] == "GET /commits"
    agent.ask("POST /export", {})
    agent.finish()
    assert as_json.wait(60) == as_table.wait(60) == 0
    assert json.loads(as_json.stdout.read())["outcome"] == "refused"
    routes = [line.split()[2] for line in as_table.stdout]
    assert routes == ["/snapshot", "/commits", "/export"]
    assert home.cred(*command, "-n", "-1").returncode == 2
    assert home.cred("leases", "log", "0000000a", "--json").stdout == ""


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_the_first_rows_are_printed_before_the_rest_is_read(home, flags):
    home.start()
    path = home.path / "state" / "leases" / "0000000a.log"
    path.parent.mkdir(exist_ok=True)
    path.write_text('{"route":"GET /early"}\n' * 30_000)
    command = home.spawn("omnigraph-cred", "leases", "log", "0000000a", *flags)
    assert "early" in command.stdout.read(200)
    with path.open("a") as file:
        file.write('{"route":"GET /late"}\n')
    assert "late" in command.stdout.read()


def test_a_counted_row_says_how_many_it_stands_for(home):
    path = home.path / "state" / "leases" / "0000000a.log.1"
    path.parent.mkdir(0o700, parents=True)
    path.write_text('{"time":"t1","outcome":"allowed","count":7,"last_time":"t9"}\n')
    assert "allowed (7 in all, until t9)" in home.ok("leases", "log", "0000000a")
