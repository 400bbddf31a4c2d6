"""What the person is told when a lease's command has ended."""

from __future__ import annotations

import json
import shlex
from dataclasses import dataclass
from urllib.parse import urlencode

from omnigraph_cred.lease.graph import Commit
from omnigraph_cred.lease.relay import Tally
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire import op

_COMMITS_SHOWN = 10
_LABELS = {"log": "Requests:", "commits": "Commits:", "review": "Review:", "merge": "Merge:"}


@dataclass(frozen=True, slots=True, kw_only=True)
class Summary:
    opened: op.LeaseOpenReply
    reason: str
    tally: Tally
    commits: list[Commit] | None
    """On the branch that was written. None if they could not be listed."""
    unpublished: list[Commit]
    can_diff: bool
    config: str | None
    """The project file that the user named."""

    @property
    def _may_have_written(self) -> bool:
        """An empty list of commits proves nothing: a write may be still running, or unlisted."""
        tally = self.tally
        return tally.writes > tally.rejected_writes or (tally.writes > 0 and self.commits != [])

    @property
    def _merge_target(self) -> str:
        """The branch that the written one was made from, as far as can be told."""
        pinned, written = self.opened["scope"]["branch"], self.opened["scope"]["write"]
        return pinned if pinned and pinned != written else MAIN

    def as_json(self) -> dict[str, object]:
        tally = self.tally
        return {
            "id": self.opened["lease"],
            "ended": self.reason,
            "allowed": tally.allowed,
            "refused": tally.refused,
            "writes": tally.writes,
            "branch": self.opened["scope"]["write"],
            "commits": self.commits and [commit._asdict() for commit in self.commits],
            "unpublished": [commit._asdict() for commit in self.unpublished],
            "commands": self._commands(),
        }

    def lines(self) -> list[str]:
        tally, branch = self.tally, self.opened["scope"]["write"]
        requests = _count(tally.allowed + tally.refused, "request")
        lines = [
            f"Lease {self.opened['lease']} has ended: {self.reason}. "
            f"{requests}: {tally.allowed} allowed, {tally.refused} refused."
        ]
        if branch:
            lines += self._what_was_written(branch)
        return lines + [f"{_LABELS[key]:<9} {text}" for key, text in self._commands().items()]

    def _what_was_written(self, branch: str) -> list[str]:
        if not self._may_have_written:
            return [f"Nothing was written to branch '{branch}'."]
        lines, writes = [], _count(self.tally.writes, "write")
        if self.commits is None:
            lines += [f"{writes} went to branch '{branch}'. Its commits could not be listed."]
        elif self.commits:
            lines += [f"Branch '{branch}' has {_count(len(self.commits), 'commit')} of its own:"]
            lines += _listed(self.commits)
        if self.unpublished:
            unpublished = _count(len(self.unpublished), "unpublished commit")
            lines += [f"Branch '{branch}' has {unpublished}, which a merge leaves out:"]
            lines += _listed(self.unpublished)
        return lines or [f"{writes} went to branch '{branch}', but no commit was found there."]

    def _commands(self) -> dict[str, str]:
        scope, commands = self.opened["scope"], {}
        if self.tally.allowed or self.tally.refused:
            commands["log"] = f"omnigraph-cred leases log {self.opened['lease']}"
        branch, target = scope["write"], self._merge_target
        if not (branch and self._may_have_written):
            return commands
        commands["commits"] = self._api(f"/commits?{urlencode({'branch': branch})}")
        if branch == target:
            return commands
        both = {"source": branch, "target": target}
        if self.can_diff:
            commands["review"] = self._api(f"/branches/diff?{urlencode(both)}")
        else:
            commands["review"] = self._api("/export", {"branch": branch})
        commands["merge"] = self._api("/branches/merge", both)
        return commands

    def _api(self, path: str, body: dict[str, str] | None = None) -> str:
        words = ["omnigraph-cred", "api", path]
        for flag, value in (*self.opened["choice"].items(), ("config", self.config)):
            if value:
                words += [f"--{flag}", str(value)]
        if self.opened["scope"]["snapshot"] or self.opened["scope"]["branch"]:
            # A pin in the config would otherwise be filled in, or refuse the request.
            words += ["--branch", self._merge_target]
        if body:
            words += ["-d", json.dumps(body, ensure_ascii=False)]
        return shlex.join(words)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _listed(commits: list[Commit]) -> list[str]:
    shown, rest = commits[:_COMMITS_SHOWN], commits[_COMMITS_SHOWN:]
    lines = ["".join(f"  {part[:80]}" for part in commit if part) for commit in shown]
    return [*lines, f"  and {len(rest)} older"] if rest else lines
