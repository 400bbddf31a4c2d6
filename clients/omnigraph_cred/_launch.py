"""`omnigraph-cred`. `token` and `helper` run very often, so they are answered without click."""

from __future__ import annotations

import gc
import sys

from omnigraph_cred import _report
from omnigraph_cred.helpers import omnigraph, token


def _any_command() -> int | None:
    # Loading click makes many objects and no garbage, so looking for some would only cost time.
    gc.disable()
    from omnigraph_cred.cli import main

    gc.freeze()
    gc.enable()
    return main()


def main() -> int:
    command, *rest = sys.argv[1:] or [""]
    is_plain = len(rest) < 2 and not any(word[:1] in ("-", "") for word in rest)
    name = rest[0] if rest else None
    if command == "token" and is_plain and not _report.OutputMode.agent:
        status = _report.guarded(lambda: token.answer(name))
    elif command == "helper" and is_plain:
        status = _report.guarded(lambda: omnigraph.answer(name))
    else:
        status = _report.guarded(_any_command)
    return _report.leave(status)
