"""What a lease allows. Values in, values out.

A request passes only if each of its needs is a read of a place that the lease may read, or a
change of the one branch that it may change. An action that a later release adds is thus refused.
"""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.text import listing

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import RequestKind

_NEVER = {
    "branch_merge": "merging a branch",
    "branch_create": "creating a branch",
    "branch_delete": "deleting a branch",
    "schema_apply": "applying a schema",
    "export": "exporting the graph",
    "commit_publish": "publishing a commit",
    "commit_drop": "dropping a commit",
    "maintain": "maintaining the graph",
    "config_manage": "managing the cluster",
}


@dataclass(frozen=True, slots=True)
class Intent:
    """What a request is, apart from the grants that it needs."""

    route: str
    kind: RequestKind = "other"
    query: str | None = None
    """The name of its stored query, or of its GQ statement."""
    snapshot: str | None = None
    fetches: bool = False
    """Whether it may have the server open a URI."""


@dataclass(frozen=True, slots=True)
class Forbidden:
    what: str
    """It completes the sentence "this lease forbids …"."""
    is_wrong_place: bool = False
    """Whether the same request would pass on the lease's own branch or snapshot."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Scope:
    name: str
    """The graph, as a person would name it."""
    server: str | None
    graph: str | None
    branch: str | None = None
    snapshot: str | None = None
    write: str | None = None
    queries: tuple[str, ...] = ()
    stored_only: bool = False
    """Whether it allows only stored queries. If it names `queries`, that holds in any case."""

    def __str__(self) -> str:
        text = f"reading {self.name}"
        if self.snapshot:
            text += f" at snapshot '{self.snapshot}'"
        elif self.branch:
            text += f" on branch '{self.branch}'"
        if self.write:
            text += f", and changing its branch '{self.write}'"
        if self.queries:
            text += f", only through these stored queries: {listing(self.queries)}"
        elif self.stored_only:
            text += ", only through stored queries"
        return text

    def check(self, intent: Intent, needs: Sequence[Need]) -> Forbidden | None:
        """For a request on the lease's own graph. None if it may go on."""
        if intent.kind in ("public", "catalog"):
            return None
        forbidden = self._check_against_queries(intent)
        if forbidden:
            return forbidden
        if intent.kind == "schema":
            return None  # Every branch has the same one.
        if intent.fetches:
            return Forbidden("having the server fetch a URI")
        if not needs:
            return Forbidden(f"the route {intent.route}")
        verdicts = (self._check_need(need, intent.snapshot) for need in needs)
        return next(filter(None, verdicts), None)

    def explain(self, forbidden: Forbidden) -> str:
        """With this, an agent can correct its request by itself."""
        text = f"this lease forbids {forbidden.what}; it allows {self}"
        if not forbidden.is_wrong_place:
            return text
        branch = self.write or self.branch
        if branch:
            return f"{text}; pass --branch {shlex.quote(branch)}"
        return f"{text}; pass --snapshot {shlex.quote(str(self.snapshot))}"

    def _check_against_queries(self, intent: Intent) -> Forbidden | None:
        if not (self.queries or self.stored_only):
            return None
        if intent.kind == "inline":
            return Forbidden("inline GQ")
        if intent.kind != "stored":
            return Forbidden(f"the route {intent.route}")
        if self.queries and intent.query not in self.queries:
            return Forbidden(f"the stored query '{intent.query}'")
        return None

    def _check_need(self, need: Need, snapshot: str | None) -> Forbidden | None:
        action, branch = need.action, need.branch
        if action == "invoke_query":
            return None  # What the query itself does is a need of its own.
        if action == "read":
            return self._check_read(branch, snapshot)
        if action == "change":
            return self._check_change(branch)
        return Forbidden(_NEVER.get(action, f"the action '{action}'"))

    def _check_read(self, branch: str | None, snapshot: str | None) -> Forbidden | None:
        if not (self.branch or self.snapshot):
            return None
        if branch is not None:
            if branch in (self.branch, self.write):
                return None
            return Forbidden(f"reading branch '{branch}'", is_wrong_place=True)
        if snapshot is None:
            return Forbidden("a read that may show any branch")
        if snapshot == self.snapshot:
            return None
        return Forbidden(f"reading snapshot '{snapshot}'", is_wrong_place=True)

    def _check_change(self, branch: str | None) -> Forbidden | None:
        if self.write is None:
            return Forbidden("changing the graph")
        if branch is None:
            return Forbidden("a change that does not show its branch")
        if branch != self.write:
            return Forbidden(f"changing branch '{branch}'", is_wrong_place=True)
        return None
