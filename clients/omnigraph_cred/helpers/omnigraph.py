"""`omnigraph-cred helper`: the credential helper of `omnigraph` 0.14 and later.

It runs for every `omnigraph` command, so it only carries bytes: the daemon reads and writes the
JSON. That way a request that cannot be read is in the audit log too.
"""

from __future__ import annotations

import sys

from omnigraph_cred import _report
from omnigraph_cred._connection import Connection
from omnigraph_credd.wire import op

_MAX_REQUEST = 64 * 1024


def answer(server: str | None) -> None:
    request = sys.stdin.buffer.read(_MAX_REQUEST) if sys.stdin else b""
    # `omnigraph` keeps the terminal to itself, so only a dialog can unlock a store.
    daemon = Connection(_report.warn, is_brief=True, waiting=_report.waiting)
    reply = daemon.call(op.Helper, request=request, server=server, project=False)
    sys.stdout.write(reply["reply"])
