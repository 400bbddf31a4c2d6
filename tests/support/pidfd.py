"""`os.pidfd_open`, which conda-forge's Python lacks."""

import ctypes
import os

# Every architecture that Debian is built for has the same number for it.
_PIDFD_OPEN = 434
_libc = ctypes.CDLL(None, use_errno=True)


def open_process(pid):
    """A descriptor that becomes readable when all threads of the process are gone."""
    handle = _libc.syscall(_PIDFD_OPEN, pid, 0)
    if handle < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return handle
