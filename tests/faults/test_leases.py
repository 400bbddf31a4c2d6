"""Leases end in every way, at any moment."""

import concurrent.futures
import contextlib
import os
import random
import time

import httpx
import pytest

from omnigraph_credd.leases.log_parts import KEPT_LOGS
from tests.faults import SOAK
from tests.support.home import end, wait_for
from tests.support.lease import REAL, Agent, from_agent

RELAY = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}


def whole_log(home, lease):
    return home.json("leases", "log", lease)["records"]


@pytest.mark.parametrize("ending", ["revoke", "lock", "logout", "kill"])
def test_a_lease_that_ends_under_load_has_logged_each_request_and_lets_no_more_through(
    home, upstream, ending
):
    chance = random.Random(ending)

    def keep_asking():
        with contextlib.suppress(httpx.TransportError):
            while agent.status("GET /snapshot") == 200:
                pass

    for _ in range(25 if SOAK else 1):
        assert home.call("store", server="prod", url=upstream.url, token=REAL, store="file")["ok"]
        upstream.requests.clear()
        agent = Agent(home)
        lease = agent.id
        with concurrent.futures.ThreadPoolExecutor() as pool:
            askers = [pool.submit(keep_asking) for _ in range(4)]
            wait_for(lambda: from_agent(upstream))
            time.sleep(chance.uniform(0, 0.1))
            if ending == "kill":
                end(home.pid)
            elif ending == "revoke":
                assert home.call("lease_revoke", lease=lease)["ok"]
            elif ending == "logout":
                assert home.call("erase", server="prod")["ok"]
            else:
                assert home.call("lock")["ok"]
            logged = [record["outcome"] for record in whole_log(home, lease)].count("allowed")
        assert [asker.result() for asker in askers] == [None] * 4
        # A new daemon is running by now, if the old one was killed.
        assert agent.status("GET /snapshot") == 401
        assert 0 < len(from_agent(upstream)) <= logged
        assert home.call("leases")["leases"] == []
        assert REAL not in agent.finish()


def test_many_leases_leave_no_descriptor_and_only_the_newest_logs(home):
    home.login()
    chance, descriptors = random.Random(0), f"/proc/{home.pid}/fd"

    def lend_and_end():
        with home.raw() as raw:
            lease = raw.call("lease_open", graph="prod/kb", **RELAY)["lease"]
            assert raw.call("lease_judge", kind="schema")["outcome"] == "allow"
            ending = chance.choice(["lease_close", "lease_revoke", "lock", None])
            if ending:
                fields = {"lease": lease} if ending == "lease_revoke" else {}
                assert raw.call(ending, **fields)["ok"]
        return lease

    with home.raw() as watcher:
        lend_and_end()
        wait_for(lambda: watcher.call("leases")["leases"] == [])
        # Only root may look into a process that holds secrets.
        before = len(os.listdir(descriptors)) if os.geteuid() == 0 else None
        leases = [lend_and_end() for _ in range(5000 if SOAK else KEPT_LOGS + 20)]
        wait_for(lambda: watcher.call("leases")["leases"] == [])
        if before:
            wait_for(lambda: len(os.listdir(descriptors)) <= before)
    assert len(list((home.path / "state" / "leases").iterdir())) <= KEPT_LOGS + 1
    assert [record["outcome"] for record in whole_log(home, leases[-1])] == ["allowed"]
