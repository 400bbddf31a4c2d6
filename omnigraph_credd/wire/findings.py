"""The findings of `doctor`, some of which only the client can make."""

from __future__ import annotations

from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


def fine(check: str, message: str) -> Message:
    return {"check": check, "level": "ok", "message": message, "fix": None}


def warning(check: str, message: str, fix: str) -> Message:
    return {"check": check, "level": "warning", "message": message, "fix": fix}


def error_finding(check: str, error: CredError) -> Message:
    return warning(check, error.message, error.hint) | {"level": "error", "code": error.code}
