"""A branch's commits, and which of them another branch has.

A server lists a branch's own commits and those that it inherited. After a merge it lists only the
merge commit, whose `merged_parent_commit_id` leads to the commits that came with it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.wire import op

_MICROSECONDS = 1_000_000
_LAST_DATE = 253402300799 * _MICROSECONDS
SHORTEST_ID = 8
UNPUBLISHED_LISTINGS = ("unpublished", "unattached")
"""From 0.14, those of the commits that were written `as commit` or `as unattached branch`."""


class Commit(NamedTuple):
    id: str
    created_at: int
    """In microseconds. Zero if the server gave no date."""
    actor: str | None
    branch: str | None
    """Where it was written, if the server says."""
    parent: str | None
    merged_parent: str | None

    @property
    def time(self) -> str | None:
        return timestamp(self.created_at / _MICROSECONDS) if self.created_at else None

    def as_json(self) -> dict[str, str | None]:
        return {"id": self.id, "time": self.time, "actor": self.actor}


class History:
    def __init__(self, entries: Iterable[object] = ()) -> None:
        """From the `commits` of an answer. Releases list them in different orders."""
        commits = list(filter(None, map(_commit_in, entries)))
        parents = {commit.parent for commit in commits}
        commits.sort(key=lambda commit: (commit.id not in parents, commit.created_at), reverse=True)
        self.commits = commits
        """The head comes first, even if a clock was wrong, and then the others from new to old."""
        self._by_id = {commit.id: commit for commit in commits}

    @property
    def head(self) -> str:
        return self.commits[0].id

    def __contains__(self, commit_id: str) -> bool:
        return commit_id in self._by_id

    def missing_from(self, other: History) -> list[Commit]:
        """Our commits that `other` has neither inherited nor merged."""
        had: set[str] = set()
        waiting: list[str | None] = list(other._by_id)
        while waiting:
            commit_id = waiting.pop()
            if commit_id is None or commit_id in had:
                continue
            had.add(commit_id)
            commit = other._by_id.get(commit_id) or self._by_id.get(commit_id)
            if commit:
                waiting += [commit.parent, commit.merged_parent]
        return [commit for commit in self.commits if commit.id not in had]

    def behind(self, target: History) -> int:
        """How many commits the target has gained. A merge of this very branch is no gain."""
        gained = target.missing_from(self)
        return sum(commit.merged_parent not in self._by_id for commit in gained)

    def since(self, commit_id: str) -> list[Commit]:
        """Our commits that came after that one."""
        later: list[Commit] = []
        commit = self._by_id.get(self.head)
        while commit and commit.id != commit_id and len(later) < len(self.commits):
            later.append(commit)
            commit = self._by_id.get(commit.parent or "")
        return later

    def starting_with(self, start: str) -> list[str]:
        """The ids that a person may mean by `start`."""
        if start in self._by_id:
            return [start]
        if len(start) < SHORTEST_ID:
            return []
        return [commit_id for commit_id in self._by_id if commit_id.startswith(start)]

    def short_id(self, commit_id: str) -> str:
        """An id begins with its time, so commits of one second may need more than eight letters."""
        for length in range(SHORTEST_ID, len(commit_id)):
            if len(self.starting_with(commit_id[:length])) <= 1:
                return commit_id[:length]
        return commit_id


def record_for(name: str, history: History, known: op.BranchesReply) -> op.BranchFields | None:
    """The daemon's record of a branch, unless it is of an earlier branch that had the name."""
    for record in known["branches"]:
        if record["name"] == name and (record["start"] is None or record["start"] in history):
            return record
    return None


def default_target(record: op.BranchFields | None) -> str:
    """Where a branch is merged if nobody says: the branch that a lease made it from, or main."""
    return (record and record["base"]) or MAIN


def _commit_in(entry: object) -> Commit | None:
    if not isinstance(entry, dict):
        return None

    def text(name: str) -> str | None:
        value = entry.get(name)
        return value if isinstance(value, str) else None

    commit_id, created = text("graph_commit_id"), entry.get("created_at")
    if commit_id is None:
        return None
    return Commit(
        id=commit_id,
        created_at=created if isinstance(created, int) and 0 < created <= _LAST_DATE else 0,
        actor=text("actor_id"),
        branch=branch_of(entry),
        parent=text("parent_commit_id"),
        merged_parent=text("merged_parent_commit_id"),
    )


def branch_of(commit: dict[str, object]) -> str | None:
    """The field has had two names. It is null for a commit on main."""
    for name in ("graph_branch", "manifest_branch"):
        if name in commit:
            value = commit[name] or MAIN
            return value if isinstance(value, str) else None
    return None
