"""A graph with branches, in memory, for the stand-in of `graph_server.py`.

It merges as OmniGraph 0.8.0 does: row by row against the common ancestor, and all or nothing.
A row is found by `(kind, type, id)`, and is a map of its properties, an edge's two ends included.
"""

import secrets
import time
from dataclasses import dataclass

_LETTERS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"


class Refused(Exception):
    def __init__(self, status, message, conflicts=()):
        super().__init__(message)
        self.status, self.conflicts = status, conflicts


@dataclass
class Commit:
    id: str
    branch: str
    parent: str | None
    merged_parent: str | None
    actor: str | None
    created_at: int
    rows: dict


def new_id():
    """A ULID: the time, and then chance."""
    number = (time.time_ns() // 10**6) << 80 | secrets.randbits(80)
    return "".join(_LETTERS[number >> shift & 31] for shift in range(125, -1, -5))


class Graph:
    def __init__(self, nodes, edges):
        """`nodes` has each node type's key, and `edges` the types of each edge type's ends."""
        self.nodes, self.edges = nodes, edges
        self.histories = {"main": [Commit(new_id(), "main", None, None, None, 1, {})]}
        self._made_from = {}

    def history(self, branch):
        if branch not in self.histories:
            raise Refused(404, f"branch '{branch}' not found")
        return self.histories[branch]

    def rows(self, branch):
        return self.history(branch)[-1].rows

    def create(self, name, source="main"):
        if name in self.histories:
            raise Refused(409, f"branch '{name}' already exists")
        self.histories[name] = list(self.history(source))
        self._made_from[name] = source

    def delete(self, name):
        self.history(name)
        if name == "main" or name in self._made_from.values():
            raise Refused(409, f"cannot delete branch '{name}' because another depends on it")
        del self.histories[name], self._made_from[name]

    def write(self, branch, changes, actor=None):
        """One commit. A row of None is removed, and a node takes its edges with it."""
        rows = {key: row for key, row in (self.rows(branch) | changes).items() if row is not None}
        for key, _, _ in self._orphans(rows):
            if key in changes:
                raise Refused(400, f"an end of the edge '{key[2]}' was not found")
            rows.pop(key, None)
        return self._commit(branch, rows, actor)

    def merge_base(self, source, target):
        """Only the commits that one of the two branches lists can be followed."""
        known = {commit.id: commit for commit in self.history(source) + self.history(target)}

        def ancestors(branch):
            found, waiting = set(), [self.history(branch)[-1].id]
            while waiting:
                commit = known.get(waiting.pop())
                if commit and commit.id not in found:
                    found.add(commit.id)
                    waiting += [commit.parent, commit.merged_parent]
            return found

        shared = ancestors(source) & ancestors(target)
        return max((known[each] for each in shared), key=lambda commit: commit.created_at)

    def merge(self, source, target, actor=None, dry_run=False):
        if source == target:
            raise Refused(400, "branch_merge requires distinct source and target branches")
        base, head = self.merge_base(source, target), self.history(source)[-1]
        if base is head:
            return "already_up_to_date"
        rows, conflicts = _three_way(base.rows, head.rows, self.rows(target))
        conflicts = conflicts or [
            (key, "orphan_edge", f"{label} '{end[2]}' not found in {end[1]}")
            for key, label, end in self._orphans(rows)
        ]
        if conflicts:
            raise Refused(409, "merge conflicts", conflicts)
        outcome = "fast_forward" if base is self.history(target)[-1] else "merged"
        if not dry_run:
            self._commit(target, rows, actor, head.id)
        return outcome

    def _orphans(self, rows):
        """Each edge that lacks a node, which of its ends that is, and the node."""
        ends = [
            (key, label, ("node", name, row[end]))
            for key, row in rows.items()
            if key[0] == "edge"
            for label, end, name in zip(
                ("src", "dst"), ("from", "to"), self.edges[key[1]], strict=True
            )
        ]
        return [each for each in ends if each[2] not in rows]

    def _commit(self, branch, rows, actor, merged_parent=None):
        history, now = self.history(branch), time.time_ns() // 1000
        history.append(Commit(new_id(), branch, history[-1].id, merged_parent, actor, now, rows))
        return history[-1].id


def _three_way(base, source, target):
    rows, conflicts = {}, []
    for key in sorted(base | source | target):
        was, theirs, ours = base.get(key), source.get(key), target.get(key)
        if theirs not in (was, ours) and ours != was:
            kind = "divergent_update" if was else "divergent_insert"
            kind = kind if theirs and ours else "delete_vs_update"
            conflicts.append((key, kind, f"{kind} for id '{key[2]}'"))
        elif (merged := ours if theirs == was else theirs) is not None:
            rows[key] = merged
    return rows, conflicts
