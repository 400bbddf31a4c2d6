"""What the daemon and its clients ask alike of the operating system."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import resource
import socket
import sys
import sysconfig
import time
from collections.abc import Callable

from omnigraph_credd.wire.errors import CredError

# While a thread parses a large text, an event loop waits this long after each system call.
SWITCH_SECONDS = 0.0005
_PR_SET_DUMPABLE = 4
_CLOSE_ON_EXEC = 1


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


def installed_program(name: str, first_folder: str | None = None) -> str:
    """The full path of a command that was installed with this code. Blocks."""
    import importlib.metadata

    candidates = [os.path.join(first_folder, name)] if first_folder else []
    recorded = importlib.metadata.files("omnigraph-credd") or ()
    candidates += [str(file.locate()) for file in recorded if file.name == name]
    candidates.append(os.path.join(sysconfig.get_path("scripts"), name))
    for path in map(os.path.normpath, candidates):
        if os.access(path, os.X_OK):
            return path
    raise CredError("unavailable", f"cannot find {name}", "install omnigraph-credd again")


def memory_file(name: str) -> int:
    """The descriptor of a new file that is on no disk, for what reads only files. Linux only."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    # A Python that was built for old systems, as conda-forge's is, lacks the function. The C
    # library that it runs on has it, from glibc 2.27 on.
    import ctypes

    library = ctypes.CDLL(None, use_errno=True)
    if not hasattr(library, "memfd_create"):
        raise OSError(errno.ENOSYS, "this system's C library is too old to have memfd_create")
    descriptor: int = library.memfd_create(name.encode(), _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def try_lock(descriptor: int) -> bool:
    """Lock a file against every other process. False if one of them has it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def wait_until(
    condition: Callable[[], object], seconds: float, *, poll_seconds: float = 0.02
) -> bool:
    """False if it did not come true in time. Blocks."""
    give_up = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > give_up:
            return False
        time.sleep(poll_seconds)
    return True


def seconds_since_boot() -> float:
    """Unlike the monotonic clock, the boot clock runs on while a laptop sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def is_own_process(pid: int) -> bool:
    """Whether it still runs. If we may not signal it, another user's has that number now."""
    try:
        os.kill(pid, 0)
    except (OSError, OverflowError):
        return False
    return True
