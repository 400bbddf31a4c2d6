"""The holder repeats a line of the log, in place of a question, only while that is as strict."""

import json
import os
import resource
import signal

import pytest

from omnigraph_cred.lease.log import HoldersLog
from omnigraph_credd.conventions.system import seconds_since_boot
from omnigraph_credd.leases.log_file import LeaseLogFile
from tests.support.lease import from_agent


@pytest.fixture
def logs(tmp_path):
    """The daemon's side and the holder's, after one request was allowed."""
    daemons = LeaseLogFile(tmp_path / "leases")
    holders = HoldersLog(str(daemons.path))
    text, end = daemons.write(time="then", query='"outcome":"allowed"', outcome="allowed")
    holders.remember("q", {"text": text, "end": end, "reuse_seconds": 60}, seconds_since_boot())
    yield daemons, holders
    daemons.close()
    holders.close()


def test_both_write_whole_lines_and_the_daemon_counts_them_all(logs):
    daemons, holders = logs
    repeated = holders.repeat("q")
    daemons.write(time="later", outcome="refused")
    holders.fill_in_status(repeated, 409)
    first, second, third = map(json.loads, daemons.path.read_text().splitlines())
    assert second == first | {"time": second["time"], "status": 409} and second["time"][:2] == "20"
    assert (third["status"], daemons.count_allowed()) == (None, 2)
    assert holders.repeat("another") is None and daemons.count_allowed() == 2


def test_nothing_is_repeated_once_the_daemon_has_let_go(logs):
    daemons, holders = logs
    daemons.unlock()
    assert holders.repeat("q") is None and daemons.count_allowed() == 1


def test_nor_past_the_time_that_the_daemon_gave(logs):
    _, holders = logs
    line = {"text": '{"time":"t"}\n', "end": 0, "reuse_seconds": 1}
    holders.remember("q", line, seconds_since_boot() - 1)
    assert holders.repeat("q") is None


def test_a_holder_that_cannot_open_the_log_always_asks(tmp_path):
    holders = HoldersLog(str(tmp_path / "on another host"))
    line = {"text": '{"time":"t"}\n', "end": 9, "reuse_seconds": 60}
    holders.fill_in_status(holders.remember("q", line, seconds_since_boot()), 200)
    assert holders.repeat("q") is None


def test_the_daemon_lets_go_as_the_lease_ends_and_gives_no_time_beyond_it(home):
    home.login()
    with home.raw() as raw:
        relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
        opened = raw.call("lease_open", graph="prod/kb", duration="30s", **relay)
        holders, line = HoldersLog(opened["log"]), raw.call("lease_judge", kind="schema")["line"]
        holders.remember("q", line, seconds_since_boot())
        assert holders.repeat("q") and 0 < line["reuse_seconds"] < 30
        home.call("lease_revoke", lease=opened["lease"])
        assert holders.repeat("q") is None
    holders.close()


def test_a_repeated_request_does_not_wait_for_the_daemon_and_is_counted(home, lend):
    agent, daemon = lend("--branch", "dev"), home.pid
    assert agent.status("GET /snapshot") == 200
    os.kill(daemon, signal.SIGSTOP)
    try:
        assert agent.status("GET /snapshot") == 200
    finally:
        os.kill(daemon, signal.SIGCONT)
    assert "reading branch 'main'" in agent.refusal("GET /snapshot?branch=main")
    (lease,) = home.json("leases")["leases"]
    assert (lease["allowed"], lease["refused"]) == (2, 1)


def test_a_line_that_the_holder_could_not_finish_is_written_by_the_daemon(home, upstream, lend):
    agent = lend()
    assert agent.status("GET /schema") == 200
    size = (home.path / "state" / "leases" / f"{agent.id}.log").stat().st_size
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (size + 9, resource.RLIM_INFINITY))
    assert agent.status("GET /schema") == 200
    assert len(agent.log()) == len(from_agent(upstream)) == 2
