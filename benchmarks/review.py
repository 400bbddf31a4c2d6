"""A review from exports, beside fetching those exports with curl."""

import json
import subprocess

from benchmarks.measure import medians, program
from benchmarks.real_server import is_built
from benchmarks.report import Row
from examples.graph_server import SCHEMA, GraphServer, person
from tests.support.real_server import RealServer
from tests.support.review import GRAPH, Branches

ROWS = 100_000
# The kernel's peak for a process includes that of its parent, so the parent has to be small.
PEAK = (
    "import os, sys; child = os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]); "
    "print(os.wait4(child, 0)[2].ru_maxrss)"
)
REVIEW = ("omnigraph-cred", "review", "work", *GRAPH)


def records(count, *, changed=False):
    """Half are people, and half are edges. The branch changes one row of each hundred."""
    for number in range(count // 2):
        born = 1 if changed and number % 100 == 0 else 1900 + number % 99
        name = f"Person number {number}"
        yield {"type": "Person", "data": {"id": name, "name": name, "born": born}}
    for number in range(count // 2):
        other = 0 if changed and number % 100 == 0 else (number + 1) % (count // 2)
        ends = {"from": f"Person number {number}", "to": f"Person number {other}"}
        yield {"edge": "Knows", **ends, "data": {"id": f"{number:026}"}}


class ReadyExports(GraphServer):
    """It has its exports ready, so all of the time is the client's."""

    def __init__(self, count):
        super().__init__()
        self.graph.create("work")
        self.graph.write("work", person("Grace"))
        self._count = count
        self._exports = {
            branch: "".join(
                json.dumps(each) + "\n" for each in records(count, changed=branch == "work")
            ).encode()
            for branch in ("main", "work")
        }

    def snapshot(self, fields):
        table = {"table_version": 1, "table_branch": fields["branch"]}
        table["row_count"] = self._count // 2
        return {"tables": [table | {"table_key": key} for key in ("node:Person", "edge:Knows")]}

    def export(self, fields):
        return self._exports[fields["branch"]]


def timed(home, url, count, rounds):
    """Seconds for the review, for curl on both branches, and for `api /export` on both."""

    def run(*command):
        done = home.spawn(*command, stdout=subprocess.DEVNULL)
        assert done.wait() == 0, done.stderr.read()

    def export_both(*command):
        for branch in ("main", "work"):
            run(*command, "-d", json.dumps({"branch": branch}))

    headers = ("-H", "authorization: Bearer token-of-ada", "-H", "content-type: application/json")
    counts = home.json(*REVIEW[1:], "--stat")["counts"]
    assert sum(each["change"] for each in counts) == count // 100, counts
    contenders = {
        "review": lambda: run(*REVIEW),
        "curl": lambda: export_both("curl", "-fsS", *headers, f"{url}/graphs/kb/export"),
        "api": lambda: export_both("omnigraph-cred", "api", "/export", *GRAPH),
    }
    return medians(contenders, rounds)


def peak_megabytes(home):
    done = home.spawn("python", "-S", "-c", PEAK, *REVIEW)
    return int(done.communicate()[0].split()[-1]) * 1024 / 1e6


def beside_curl(what, seconds):
    """The goal is half as much again, or two seconds more."""
    goal = round(max(1.5, 1 + 2 / seconds["curl"]), 1)
    return Row(what, 1e3 * seconds["review"], "ms", "curl", 1e3 * seconds["curl"], goal)


def from_ready_exports(home):
    if not program(home, "curl"):
        return
    for count in (ROWS, 10 * ROWS):
        with ReadyExports(count) as server:
            home.login(token="token-of-ada", url=server.url)
            seconds, what = timed(home, server.url, count, 3), f"`review` of {count:,} rows"
            row = beside_curl(f"{what}, exports ready", seconds)
            yield row if count == ROWS else row._replace(at_most=None)
            yield Row(f"{what}, peak memory", peak_megabytes(home), "MB", at_most=100)


def from_real_server(home):
    if not (program(home, "curl") and is_built()):
        return
    server = RealServer(home, SCHEMA)
    home.login(token="token-of-ada", url=server.url)
    branches = Branches(server.url, "token-of-ada")
    branches.load("main", *records(ROWS), mode="overwrite")
    branches.create("work")
    pairs = zip(records(ROWS), records(ROWS, changed=True), strict=True)
    branches.load("work", *(new for old, new in pairs if old != new))
    seconds = timed(home, server.url, ROWS, 3)
    yield beside_curl(f"`review` of {ROWS:,} rows, real server", seconds)
    yield Row("`api /export` of them", 1e3 * seconds["api"], "ms", "curl", 1e3 * seconds["curl"])
