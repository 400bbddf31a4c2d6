"""The findings of `doctor`, some of which only the client can make."""

from __future__ import annotations

from typing import TYPE_CHECKING

from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import Finding


def fine(check: str, message: str) -> Finding:
    return {"check": check, "level": "ok", "message": message, "fix": None}


def warning(check: str, message: str, fix: str) -> Finding:
    return {"check": check, "level": "warning", "message": message, "fix": fix}


def error_finding(check: str, error: CredError) -> Finding:
    return {
        "check": check,
        "level": "error",
        "message": error.message,
        "fix": error.hint,
        "code": error.code,
    }
