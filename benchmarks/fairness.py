"""What one caller costs the others, and the memory that many large things take."""

import contextlib
import itertools
import json
import time

from benchmarks.measure import asker, medians, megabytes
from benchmarks.report import Row
from examples.upstream import Upstream
from omnigraph_credd.conventions.text import timestamp
from tests.support.gate import Gate, serve_kb
from tests.support.home import wait_for
from tests.support.lease import Agent
from tests.support.load import (
    LARGEST_MUTATION,
    QUERY_WITH_VECTOR,
    SMALL_QUERY,
    all_at_once,
    asking,
    post,
    serve_teams,
)


def quiet_beside_noisy(home):
    serve_kb(home, bob="read", eve="")
    with Upstream() as upstream:
        gate = Gate(home, upstream.url)

        def query(body):
            assert post(gate.url, "token-of-bob", "/query", body) == 200

        def mutate():
            return post(gate.url, "token-of-eve", "/mutate", LARGEST_MUTATION)

        queries = {
            "query": lambda: query(SMALL_QUERY),
            "20 kB query": lambda: query(QUERY_WITH_VECTOR),
        }
        idle = medians(queries, 100)
        with asking(mutate, 32) as noisy:
            wait_for(noisy.total, 60)
            busy = medians(queries, 100)
        assert set(noisy) == {403}
    for name in queries:
        what = f"a quiet actor's {name}, beside a noisy actor"
        yield Row(what, 1e3 * busy[name], "ms", "at an idle gate", 1e3 * idle[name])


def first_decision(home):
    contenders = {}
    with contextlib.ExitStack() as stack:
        for teams in (500, 5000, 20_000):
            home.cwd = home.root / str(teams)
            serve_teams(home, teams)
            tokens = home.env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"].rename(
                home.cwd / "tokens.json"
            )
            env = home.environment({"OMNIGRAPH_SERVER_BEARER_TOKENS_FILE": tokens})
            raw = stack.enter_context(home.raw())
            assert raw.call("gate_open", cwd=str(home.cwd), env=env)["ok"]
            question = {"v": 1, "op": "verify", "needs": [{"action": "read", "branch": "dev"}]}
            questions = (question | {"token": f"token-of-u{n}"} for n in itertools.count())
            contenders[teams] = asker(raw, questions, ("outcome", "allow"))
        times = {teams: 1e6 * seconds for teams, seconds in medians(contenders, 50, 10).items()}
    yield Row("an actor's first decision, 500 rules", times[500], "µs")
    for teams, goal in ((5000, 2), (20_000, None)):
        what = f"an actor's first decision, {teams:,} rules"
        yield Row(what, times[teams], "µs", "with 500", times[500], at_most=goal)


def many_loads(home):
    load, peaks = json.dumps({"branch": "dev", "data": "x" * (30 << 20)}).encode(), {}
    with Upstream() as upstream:
        upstream.script = lambda _: time.sleep(0.5) or upstream.requests.clear()
        home.login(url=upstream.url)
        for count in (4, 24):
            agent = Agent(home, "--write", "dev")

            def send(_, agent=agent):
                return post(agent.url, agent.token, "/graphs/kb/load", load)

            assert all_at_once(send, count) == {200: count}
            peaks[count] = megabytes(agent.process.pid, "VmHWM")
            agent.finish()
    yield Row("a lease's memory for 24 loads of 30 MiB at once", peaks[24], "MB", "for 4", peaks[4])


def long_lease_log(home):
    home.start()
    path, peaks = home.path / "state" / "leases" / "0000000a.log", []
    path.parent.mkdir(exist_ok=True)
    record = {"v": 1, "time": timestamp(1.8e9), "route": "POST /query", "query": "people"}
    record |= {"branch": "dev", "outcome": "allowed", "status": 200}
    for lines in (30_000, 300_000):
        path.write_text(f"{json.dumps(record)}\n" * lines)
        command, peak, rows = home.spawn("omnigraph-cred", "leases", "log", path.stem), 0, 0
        for rows, _ in enumerate(command.stdout):
            if rows % 1000 == 0:
                with contextlib.suppress(TypeError):  # It may have ended already.
                    peak = max(peak, megabytes(command.pid, "VmHWM"))
        assert command.wait() == 0 and rows == lines
        peaks.append(peak)
    yield Row(
        "`leases log`, memory for 300,000 lines", peaks[1], "MB", "for a tenth", peaks[0], 1.1
    )
