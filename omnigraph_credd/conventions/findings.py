"""The findings of `doctor`, some of which only the client can make."""

from __future__ import annotations

from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError


def fine(check: str, message: str) -> op.Finding:
    return {"check": check, "level": "ok", "message": message, "fix": None}


def warning(check: str, message: str, fix: str) -> op.Finding:
    return {"check": check, "level": "warning", "message": message, "fix": fix}


def error_finding(check: str, error: CredError) -> op.Finding:
    return {
        "check": check,
        "level": "error",
        "message": error.message,
        "fix": error.hint,
        "code": error.code,
    }
