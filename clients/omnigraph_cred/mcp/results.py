"""What a model is told: a result that cannot flood it, or an error that it can act on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import msgspec

from omnigraph_cred.lease.relay import WRITE_WAS_SENT
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire.errors import CredError

# That is about 10,000 tokens, above which Claude Code warns.
LONGEST_RESULT = 40_000
_LONGEST_ERROR = 4000
ASK_FOR_FEWER = (
    "Ask for fewer rows, with a narrower filter or a `limit`, or return fewer properties. "
    "For a stored query, give narrower parameters."
)
# The lease's own words.
_LOCKED = ("(locked)", "credentials were locked")
_LOGGED_OUT = ("(login_required)", "(no_credential)", "user logged out")
MAY_HAVE_RUN = "The write may have happened. Query the graph before you send it again."


class ToolError(Exception):
    """Its text is for the model."""


def for_person(error: CredError) -> ToolError:
    next_step = f" Only the person can mend that. Tell them: {error.hint}" if error.hint else ""
    return ToolError(f"The graph cannot be used: {error.message}.{next_step}")


def failure(status: int, body: bytes, *, is_write: bool, server: str | None) -> ToolError:
    """From an answer of the lease's, or of the server's."""
    try:
        said = str(msgspec.json.decode(body, type=dict[str, Any])["error"])[:_LONGEST_ERROR]
    except (ValueError, LookupError, RecursionError):
        said = "it gave no reason"
    words = [f"The request failed with HTTP {status}: {said}", _advice(status, said, server)]
    if is_write and (status in (500, 502, 504) or WRITE_WAS_SENT in said):
        words.append(MAY_HAVE_RUN)
    return ToolError("\n".join(filter(None, words)))


def _advice(status: int, said: str, server: str | None) -> str | None:
    if status in (401, 503) and any(words in said for words in _LOCKED):
        return "Ask the person to run: omnigraph-cred unlock"
    is_logged_out = status in (401, 503) and any(words in said for words in _LOGGED_OUT)
    if is_logged_out or (status == 401 and "this lease" not in said):
        return f"Ask the person to run: omnigraph-cred login {server or ''}".rstrip()
    if status in (502, 504):
        return "The graph's server is down or slow. Try again later, or tell the person."
    return None


def fitted(body: bytes) -> dict[str, Any]:
    """The server's answer, less the rows or the lines of a schema that do not fit."""
    try:
        fields = msgspec.json.decode(body, type=dict[str, msgspec.Raw])
        written_rows = fields.pop("rows", None)
        result: dict[str, Any] = {key: msgspec.json.decode(raw) for key, raw in fields.items()}
        if written_rows is not None:
            return _with_rows(result, msgspec.json.decode(written_rows, type=list[msgspec.Raw]))
    except (ValueError, RecursionError):
        raise ToolError("The server's answer is not OmniGraph's JSON. Tell the person.") from None
    if isinstance(result.get("schema_source"), str):
        return _with_schema(result["schema_source"].splitlines(keepends=True))
    if len(body) > LONGEST_RESULT:
        return {"note": "The request succeeded, but its answer is too long to show."}
    return result


def _with_rows(result: dict[str, Any], rows: list[msgspec.Raw]) -> dict[str, Any]:
    kept = _how_many_fit(len(row) + 1 for row in rows)
    result["rows"] = [msgspec.json.decode(row) for row in rows[:kept]]
    if kept == len(rows):
        return result
    missing = len(rows) - kept
    note = f"This result is cut: it lacks {missing:,} of {counted(len(rows), 'row')}."
    return {"note": f"{note} {ASK_FOR_FEWER}", "missing_rows": missing, **result}


def _with_schema(lines: list[str]) -> dict[str, Any]:
    kept = _how_many_fit(map(len, lines))
    result = {"schema_source": "".join(lines[:kept])}
    if kept == len(lines):
        return result
    note = f"This schema is cut: it lacks the last {counted(len(lines) - kept, 'line')}."
    return {"note": f"{note} Ask the person about a type that is not here.", **result}


def _how_many_fit(sizes: Iterable[int]) -> int:
    count, room = 0, LONGEST_RESULT
    for size in sizes:
        room -= size
        if room < 0:
            break
        count += 1
    return count
