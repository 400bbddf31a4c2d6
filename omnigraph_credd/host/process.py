"""Hardening, starting and ending of processes."""

from __future__ import annotations

import contextlib
import os
import resource
import signal
import subprocess
from pathlib import Path

import trio

from omnigraph_credd.wire.service import forbid_tracing


def harden() -> None:
    """Dump no core, and let no other process of this user trace this one or read its memory."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    forbid_tracing()


async def start_group(argv: list[str], folder: Path, env: dict[str, str]) -> trio.Process:
    """Start a child in a session of its own, with no input. Only its standard output is kept."""
    return await trio.lowlevel.open_process(
        argv,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=folder,
        env=env,
        start_new_session=True,
    )


async def end_group(process: trio.Process) -> None:
    """Kill a child that was started in a session of its own, with its children, and reap it."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    with trio.CancelScope(shield=True):
        await process.wait()
        for pipe in (process.stdin, process.stdout):
            if pipe is not None:
                await pipe.aclose()
