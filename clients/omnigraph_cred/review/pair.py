"""A branch and its target, as a command names them."""

from __future__ import annotations

import shlex
from dataclasses import dataclass

from omnigraph_cred.omnigraph_api.history import Commit, History, default_target, record_for
from omnigraph_cred.review.graph import RemoteGraph, is_denied
from omnigraph_credd.conventions.releases import is_plain_name
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError


@dataclass(frozen=True, slots=True)
class BranchPair:
    graph: RemoteGraph
    branch: str
    target: str
    history: History
    record: op.BranchFields | None
    reviews: list[op.ReviewFields]
    """They count even if the record is of an earlier branch, since each names its commit."""

    @classmethod
    def find(cls, graph: RemoteGraph, branch: str, target: str | None) -> BranchPair:
        """No config can choose the target, since an agent may have written that."""
        for name in (branch, target):
            if name is not None and not is_plain_name(name):
                message = "a branch's name is empty, or has a control character or space around it"
                raise CredError("usage", message, "give the name as the server has it")
        history, known = graph.history(branch), graph.known()
        record = record_for(branch, history, known)
        reviews = next(
            (each["reviews"] for each in known["branches"] if each["name"] == branch), []
        )
        return cls(graph, branch, target or default_target(record), history, record, reviews)

    def check_distinct(self) -> None:
        if self.branch == self.target:
            message = f"'{self.branch}' cannot be merged into itself"
            raise CredError("usage", message, "name another branch, or another target with --into")

    @property
    def lease(self) -> str | None:
        return self.record["lease"] if self.record else None

    @property
    def last_review(self) -> op.ReviewFields | None:
        return next((review for review in self.reviews if review["target"] == self.target), None)

    def unmerged(self) -> list[Commit]:
        return self.history.missing_from(self.graph.history(self.target))

    def unmerged_as_far_as_known(self) -> list[Commit]:
        """If the target is gone, or may not be read, every commit of the branch's own counts."""
        try:
            return self.unmerged()
        except CredError as error:
            if error.code != "unknown_branch" and not is_denied(error):
                raise
        return [commit for commit in self.history.commits if commit.branch == self.branch]

    def command(self, name: str) -> str:
        """For a hint, with the flags that chose the graph."""
        return shlex.join(
            ["omnigraph-cred", name, self.branch, "--into", self.target, *self.graph.flags]
        )
