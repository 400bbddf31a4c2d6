"""The branch that a lease may write: making it, and what a person should know about it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import trio

from omnigraph_cred.lease.connection import LeaseConnection
from omnigraph_cred.lease.graph import LeasedGraph
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.history import Commit, History, default_target, record_for
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.relay.lookups import REUSE_SECONDS
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire import op

# A history only informs, so the lease does not wait long for one.
_HISTORY_SECONDS = 5


class LeasedBranch:
    def __init__(self, name: str, lease: LeaseConnection, graph: LeasedGraph) -> None:
        self.name = name
        self._lease = lease
        self._graph = graph
        pinned = lease.scope.branch
        self._pinned_target = pinned if pinned != name else None
        self.target = self._pinned_target or MAIN
        """The branch that it is meant to be merged into."""
        self._is_in_use = False
        self._settling = trio.Lock()
        self._next_look_at = -math.inf

    async def make(self, remark: Callable[[str], None], warn: Callable[[str], None]) -> None:
        """Makes it if it is missing, and has the lease use it. Raises `CredError`."""
        if self._is_in_use:
            return
        async with self._settling:
            if not self._is_in_use:
                is_new = await self._make_if_missing()
                if is_new:
                    remark(f"Made the branch '{self.name}'.")
                await self._begin_to_use(warn, is_new=is_new)

    async def use_if_there(self, warn: Callable[[str], None]) -> None:
        """For a lease that makes it only to write. Someone else may make it meanwhile."""
        if self._is_in_use:
            return
        async with self._settling:
            if not self._is_in_use and trio.current_time() >= self._next_look_at:
                if await self._graph.has_branch(self.name):
                    await self._begin_to_use(warn, is_new=False)
                self._next_look_at = trio.current_time() + REUSE_SECONDS

    async def _begin_to_use(self, warn: Callable[[str], None], *, is_new: bool) -> None:
        for warning in await self._look(is_new=is_new):
            warn(warning)
        self._lease.default_place = Pin(branch=self.name)
        self._is_in_use = True

    async def _make_if_missing(self) -> bool:
        scope = self._lease.scope
        if not await self._graph.make_branch(self.name, scope.branch, scope.snapshot):
            return False
        history = await self._history(self.name)
        start = history.head if history.commits else None
        # A daemon of 0.2.0 keeps no such record, and the lease works without one.
        with contextlib.suppress(Refusal):
            await self._lease.ask(
                op.BranchMade, url=self._graph.url, name=self.name, base=self.target, start=start
            )
        return True

    async def _look(self, *, is_new: bool) -> list[str]:
        """Settles its target, and returns what the person should be warned of."""
        known: op.BranchesReply = {"branches": [], "writers": []}
        with contextlib.suppress(Refusal):
            known = await self._lease.ask(op.Branches, url=self._graph.url)
        warnings = [
            f"the lease {writer['lease']} can write '{self.name}' too, so their work will be mixed"
            for writer in known["writers"]
            if writer["branch"] == self.name and writer["lease"] != self._lease.id
        ]
        if self.name == MAIN:
            return [*warnings, "what the agent writes goes straight to 'main', with no review"]
        if is_new:
            return warnings
        history = await self._history(self.name)
        self.target = self._pinned_target or default_target(record_for(self.name, history, known))
        behind = history.commits and history.behind(await self._history(self.target))
        if behind:
            lag = f"'{self.name}' is {counted(behind, 'commit')} behind '{self.target}'"
            warnings.append(f"{lag}, so the agent sees older data; a new branch would not be")
        return warnings

    async def unmerged(self) -> list[Commit] | None:
        """Those that were written on it, from new to old. None if the server does not list them."""
        history = await self._graph.history(self.name)
        if history is None:
            return None
        on_target = History() if self.name == self.target else await self._history(self.target)
        missing = history.missing_from(on_target)
        return [commit for commit in missing if commit.branch in (self.name, None)]

    async def _history(self, branch: str) -> History:
        with trio.move_on_after(_HISTORY_SECONDS):
            return await self._graph.history(branch) or History()
        return History()
