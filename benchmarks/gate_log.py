"""`omnigraph-gate log`, on two gates' logs of a hundred thousand and of a million lines in all."""

import contextlib
import json
import time

from benchmarks.measure import megabytes
from benchmarks.report import Row
from omnigraph_credd.conventions.text import timestamp


def write_log(path, requests):
    with path.open("w") as log:
        for number in range(requests):
            fields = {"time": timestamp(1.8e9 + number / 100), "request_id": f"{path.name}{number}"}
            fields |= {"actor": f"actor-{number % 50}", "graph": "kb", "action": "change"}
            fields["branch"] = "dev" if number % 100 else "main"
            ended = {"event": "request", "outcome": "written", "status": 200, "seconds": 0.01}
            ended |= {"method": "POST", "path": "/graphs/kb/mutate", "client": "10.0.0.1"}
            for own in ({"event": "decision", "outcome": "allow", "rule": "writers"}, ended):
                log.write(json.dumps(fields | own) + "\n")


def reading(home):
    peaks, logs = [], [home.root / "one.log", home.root / "two.log"]
    for lines in (100_000, 1_000_000):
        for path in logs:
            write_log(path, lines // 4)
        began, peak, rows = time.perf_counter(), 0, 0
        command = home.spawn("omnigraph-gate", "log", *logs, "--branch", "main")
        for _ in command.stdout:
            rows += 1
            with contextlib.suppress(TypeError):  # It may have ended already.
                peak = max(peak, megabytes(command.pid, "VmHWM"))
        assert command.wait() == 0 and rows == 1 + lines // 200
        peaks.append(peak)
    yield Row("`omnigraph-gate log`, a million lines", 1e3 * (time.perf_counter() - began), "ms")
    yield Row("`omnigraph-gate log`, its memory", peaks[1], "MB", "for a tenth", peaks[0], 1.1)
