"""The gate's log: JSON Lines on standard error, so that no caller's text can forge a line."""

from __future__ import annotations

import contextlib
import json
import os
import time


def write(event: str, **fields: object) -> None:
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    with contextlib.suppress(OSError):
        os.write(2, json.dumps({"time": now, "event": event, **fields}).encode() + b"\n")


def warn(message: str) -> None:
    write("warning", message=message)
