"""What the daemon and the relays need alike from the system."""

import contextlib
import os
import resource
import socket
import sys

_PR_SET_DUMPABLE = 4


def notify(state: str) -> None:
    """Tell systemd, if it is listening (sd_notify(3))."""
    target = os.environ.get("NOTIFY_SOCKET")
    if target:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), "\0" + target[1:] if target[0] == "@" else target)


def allow_descriptors(count: int) -> None:
    """Raise the soft limit, which is often 1,024, to `count` or the hard limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count if hard == resource.RLIM_INFINITY else min(hard, count)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def forbid_tracing() -> None:
    """On Linux, no other process of this user can then trace this one, or read its memory.

    It dumps no core either. A program that it starts is not affected.
    """
    import ctypes

    if sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0) != 0:
        raise OSError("prctl(PR_SET_DUMPABLE) failed")


def harden() -> None:
    """As `forbid_tracing`, and on any system this process and its children dump no core."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    forbid_tracing()
