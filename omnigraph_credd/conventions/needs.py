"""The question that a relay puts to the daemon about a request."""

from __future__ import annotations

from typing import NamedTuple

from omnigraph_credd.wire import op

NO_ACTOR_TOKEN = "no-actor-token"
"""The rule that denies an actor whom `--actor-tokens` does not list, whatever it needs."""
DENY_LIST = "deny-list"
"""Likewise, for an actor on the deny list."""


class Need(NamedTuple):
    """One grant that a request needs."""

    action: str
    branch: str | None = None
    """The branch that is read or changed. None is met only by a rule for every branch."""
    target: str | None = None
    """The branch that is created, deleted or merged into."""

    @property
    def changes_nothing(self) -> bool:
        return self.action in ("read", "export", "invoke_query", "graph_list")

    def as_fields(self) -> op.NeedFields:
        return {"action": self.action, "branch": self.branch, "target": self.target}
