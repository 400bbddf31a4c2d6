"""Runs a `command` source that may prompt. Only a child of ours can share our terminal."""

from __future__ import annotations

import contextlib
import os
import select
import subprocess
import termios
import time
from collections.abc import Mapping

from omnigraph_credd.conventions import command_source
from omnigraph_credd.wire import op

_POLL_SECONDS = 0.05


def run(wanted: op.WantedCommand, env: Mapping[str, str], keyboard: int) -> op.CommandResult:
    folder = wanted["folder"]
    try:
        child = subprocess.Popen(
            wanted["argv"],
            stdin=keyboard,
            stdout=subprocess.PIPE,
            cwd=folder,
            env={**env, "PWD": folder},
        )
    except OSError as error:
        return {"output": b"", "problem": f"cannot be run: {error.strerror}"}
    settings = termios.tcgetattr(keyboard)
    with child:
        try:
            output = _output_of(child, time.monotonic() + wanted["seconds"])
            problem = command_source.problem_with(output, child.poll(), wanted["seconds"])
        finally:
            if child.poll() != 0:
                child.kill()
                # It may have been at a prompt, with the echo turned off.
                with contextlib.suppress(termios.error):
                    termios.tcsetattr(keyboard, termios.TCSAFLUSH, settings)
    return {"output": b"" if problem else output, "problem": problem}


def _output_of(child: subprocess.Popen[bytes], deadline: float) -> bytes:
    """All that it prints until it exits, although a child of its own may keep the pipe open."""
    assert child.stdout is not None
    pipe, output = child.stdout.fileno(), b""
    while time.monotonic() < deadline and len(output) <= command_source.MAX_OUTPUT:
        has_exited = child.poll() is not None
        is_readable = select.select([pipe], [], [], 0)[0]
        piece = os.read(pipe, command_source.MAX_OUTPUT) if is_readable else b""
        output += piece
        if has_exited and not piece:
            break
        if not piece:
            time.sleep(_POLL_SECONDS)
    return output
