"""A file that is on no disk, for a program or a library that reads only files. Linux only."""

from __future__ import annotations

import errno
import os

_CLOSE_ON_EXEC = 1


def create(name: str) -> int:
    """The descriptor of a new, empty one."""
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
