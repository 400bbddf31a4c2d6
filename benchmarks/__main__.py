"""python -m benchmarks [--commands FOLDER] [--write] [GROUP…]"""

import argparse
import contextlib
import tempfile
from pathlib import Path

from benchmarks import (
    commands,
    fairness,
    gate,
    gate_log,
    mcp,
    real_server,
    report,
    requests,
    review,
    sandbox,
    scale,
)
from tests.support.home import BIN, Home

GROUPS = {
    "get": requests.get,
    "keychain": requests.keychain,
    "verify": requests.verify,
    "commands": commands.whole_process,
    "everyday": commands.everyday,
    "start": commands.first_call,
    "agent": commands.lending,
    "preset": sandbox.start,
    "download": sandbox.download,
    "key": sandbox.first_byte,
    "gate": gate.throughput,
    "log": gate_log.reading,
    "noisy": fairness.quiet_beside_noisy,
    "rules": fairness.first_decision,
    "loads": fairness.many_loads,
    "lease-log": fairness.long_lease_log,
    "real": real_server.added_time,
    "tool": mcp.tool_call,
    "mcp-start": mcp.start,
    "review": review.from_ready_exports,
    "real-review": review.from_real_server,
    "stream": gate.streaming,
    "scale": scale.growth,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: {' '.join(GROUPS)}")
parser.add_argument("--commands", type=Path, default=BIN, help="where the product is installed")
parser.add_argument("--write", action="store_true", help="put the results into the docs")
options = parser.parse_args()
if set(options.groups) - set(GROUPS) or (options.write and options.groups):
    parser.error("name known groups, or none with --write")

rows = []
print(report.machine())
for name in options.groups or GROUPS:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Home(Path(folder))) as home:
        home.env["PATH"] = f"{options.commands.absolute()}:{home.env['PATH']}"
        for row in GROUPS[name](home):
            rows.append(row)
            print(report.line(row), flush=True)
if options.write:
    report.write(rows)
