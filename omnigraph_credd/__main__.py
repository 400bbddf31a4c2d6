"""`omnigraph-credd`: the daemon, in the foreground. Clients start it with `--detach`."""

from __future__ import annotations

import os
import signal
import sys

from omnigraph_credd.wire import VERSION

_USAGE = """\
Usage: omnigraph-credd [--version] [--help]

  Run the OmniGraph credential daemon in the foreground, logging to standard
  error. You seldom need to: any client starts it on demand.

  OMNIGRAPH_HOME          its folder (default: ~/.omnigraph)
  OMNIGRAPH_CREDD_SOCKET  its socket (default: run/credd.sock in that folder)

  Example: OMNIGRAPH_HOME=/tmp/scratch omnigraph-credd
"""


def _detach() -> int:
    """Leave the starter for good. Returns the pipe on which it waits to hear how the start went."""
    if os.fork():
        os._exit(0)  # So that a long-lived starter is left with no child to reap.
    report = os.dup(1)
    os.dup2(2, 1)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    return report


def main() -> int:
    arguments = sys.argv[1:]
    if arguments == ["--version"]:
        print(f"omnigraph-credd {VERSION}")
        return 0
    if arguments not in ([], ["--detach"]):
        asked = arguments in (["--help"], ["-h"])
        print(_USAGE, end="", file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    report = _detach() if arguments else None
    from omnigraph_credd.daemon.lifecycle import run

    return run(report)


if __name__ == "__main__":
    sys.exit(main())
