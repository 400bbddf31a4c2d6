"""An advisory lock on a file, shared with other programs."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

WAIT_SECONDS = 10
_RETRY_SECONDS = 0.05


@contextlib.asynccontextmanager
async def holding(path: Path) -> AsyncIterator[None]:
    """The file stays afterwards. Removing it would let two programs lock two different files."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NONBLOCK, 0o600)
    except OSError as error:
        raise files.failure("lock", path, error) from None
    try:
        with trio.move_on_after(WAIT_SECONDS) as waiting:
            while not _try_lock(descriptor, path):
                await trio.sleep(_RETRY_SECONDS)
        if waiting.cancelled_caught:
            raise CredError(
                "unavailable",
                f"another program has held {path} for {WAIT_SECONDS} s, so nothing was changed",
                "let the omnigraph command that is running finish, and try again",
            )
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, path: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise files.failure("lock", path, error) from None
    return True
