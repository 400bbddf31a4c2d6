"""The time that the gate and a lease add to a real query, on OmniGraph's own server."""

import http.client
import json
import statistics
from pathlib import Path

from benchmarks.measure import medians
from benchmarks.report import Row
from tests.support.gate import Gate, serve_kb
from tests.support.lease import Agent
from tests.support.real_server import BUILT, QUERIES, RealServer

QUERY = json.dumps({"query": QUERIES.splitlines()[0], "branch": "main"})


def querier(url, token):
    connection = http.client.HTTPConnection(url.removeprefix("http://"))
    headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}

    def query():
        connection.request("POST", "/graphs/kb/query", QUERY, headers)
        assert json.load(connection.getresponse())["rows"] == [{"p.name": "Ada"}]

    return query


def is_built():
    found = BUILT and Path(BUILT, "omnigraph-server").exists()
    if not found:
        print("(OmniGraph is not built, so its rows are left out; `make interop` builds it)")
    return found


def added_time(home):
    if not is_built():
        return
    server = RealServer(home)
    home.login("backend", "token-of-gate", server.url)
    serve_kb(home, ada="read")
    gate, lease = Gate(home, "backend"), Agent(home, graph="backend/kb")
    contenders = {
        "direct": querier(server.url, "token-of-ada"),
        "the gate": querier(gate.url, "token-of-ada"),
        "a lease": querier(lease.url, lease.token),
    }
    rounds = [medians(contenders, 1) for _ in range(1000)]
    lease.finish()
    direct = 1e3 * statistics.median(taken["direct"] for taken in rounds)
    added = {}
    for name in list(contenders)[1:]:
        added[name] = 1e3 * statistics.median(taken[name] - taken["direct"] for taken in rounds)
        yield Row(
            f"time that {name} adds to a real query", added[name], "ms", "the query alone", direct
        )
    what = "what a lease adds, beside what the gate adds"
    yield Row(what, added["a lease"], "ms", "the gate", added["the gate"], 1.2)
