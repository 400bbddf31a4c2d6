"""Which commit a write made. A wrong one in a log is worse than none, so nothing is guessed."""

from __future__ import annotations

import time
from typing import Any
from urllib.parse import quote

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.history import History
from omnigraph_cred.relay.lookups import Lookups
from omnigraph_cred.relay.notes import RequestNotes

_LONGEST_ID = 128
_MICROSECONDS = 1_000_000


def named_commit(answer: dict[str, Any]) -> str | None:
    commit = answer.get("commit")
    commit_id = commit.get("graph_commit_id") if isinstance(commit, dict) else None
    return commit_id[:_LONGEST_ID] if isinstance(commit_id, str) else None


async def look_up_commit(
    notes: RequestNotes, answer: dict[str, Any], lookups: Lookups
) -> str | None:
    """For an answer that names none: the only one that its actor made there since it began."""
    ended = time.time()
    branch = notes.need and (notes.need.target or notes.need.branch)
    if not (notes.write and branch and _shows_a_commit(answer)):
        return None
    base, caller, began = notes.write
    try:
        listed = await lookups.ask(base, f"/commits?branch={quote(branch, safe='')}", caller)
    except Refusal:
        return None
    made = [
        commit.id
        for commit in History(listed.list_of("commits") or ()).commits
        if began <= commit.created_at / _MICROSECONDS <= ended
        and commit.branch == branch
        and commit.actor == answer.get("actor_id", commit.actor)
    ]
    return made[0] if len(made) == 1 else None


def _shows_a_commit(answer: dict[str, Any]) -> bool:
    """That of a mutation, a load, a merge or a new schema, if it changed anything."""
    has_effect = any(map(answer.get, ("affected_nodes", "affected_edges", "tables", "applied")))
    is_merge = answer.get("outcome") in ("merged", "fast_forward")
    return "commit" not in answer and (has_effect or is_merge)
