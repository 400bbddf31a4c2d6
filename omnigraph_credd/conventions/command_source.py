"""When a `command` source has failed, whether the daemon or its caller ran it."""

from __future__ import annotations

MAX_OUTPUT = 256 * 1024


def problem_with(output: bytes, status: int | None, seconds: float) -> str | None:
    """It completes a sentence that begins with the program. `status` is None while that runs."""
    if len(output) > MAX_OUTPUT:
        return "printed more than 256 KiB"
    if status is None:
        return f"did not finish within {seconds:g} s"
    return f"exited with status {status}" if status else None
