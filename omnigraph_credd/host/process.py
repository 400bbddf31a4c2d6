"""Starting and ending of processes."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

import trio


async def start_group(
    argv: list[str], folder: Path, env: Mapping[str, str] | None, stdin: int = subprocess.DEVNULL
) -> trio.Process:
    """Start a child in a session of its own. Only its standard output is kept."""
    return await trio.lowlevel.open_process(
        argv,
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=folder,
        env=env,
        start_new_session=True,
    )


def find_program(name: str, env: Mapping[str, str]) -> str | None:
    """A relative folder on PATH could be a checkout's, whose programs we do not run unasked."""
    if os.sep in name and not os.path.isabs(name):
        return None
    return shutil.which(name, path=absolute_path_of(env))


def absolute_path_of(env: Mapping[str, str]) -> str:
    return os.pathsep.join(filter(os.path.isabs, env.get("PATH", "").split(os.pathsep)))


async def end_group(process: trio.Process) -> None:
    """Kill a child that was started in a session of its own, with its children, and reap it."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    with trio.CancelScope(shield=True):
        await process.wait()
        for pipe in (process.stdin, process.stdout):
            if pipe is not None:
                await pipe.aclose()
