"""Ending as a command did, or as a shell does when it cannot run one."""

from __future__ import annotations

import errno
import os
import shutil
import signal
from collections.abc import Sequence

from omnigraph_credd.wire.errors import CredError


def cannot_run(command: Sequence[str], error: OSError) -> CredError:
    failure = CredError(
        "usage", f"cannot run {command[0]}: {error.strerror}", "check its name and your PATH"
    )
    failure.exit_code = 127 if isinstance(error, FileNotFoundError) else 126
    return failure


def check_runnable(command: Sequence[str]) -> None:
    """For finding out before anything else is done."""
    if shutil.which(command[0]) is None:
        number = errno.EACCES if "/" in command[0] and os.path.exists(command[0]) else errno.ENOENT
        raise cannot_run(command, OSError(number, os.strerror(number)))


def as_own(status: int) -> int:
    """`status` is negative for a signal, of which this process then dies too."""
    if status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    return status if status >= 0 else 128 - status
