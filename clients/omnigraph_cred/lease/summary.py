"""What the person is told when a lease has ended."""

from __future__ import annotations

import contextlib
import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from omnigraph_cred import _report
from omnigraph_cred.lease.relay import Tally
from omnigraph_cred.omnigraph_api.history import Commit
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.conventions.text import counted
from omnigraph_credd.wire import op

_COMMITS_SHOWN = 10
_LABELS = {"log": "Requests:", "review": "Review:", "merge": "Merge:", "discard": "Discard:"}


@dataclass(frozen=True, slots=True, kw_only=True)
class Summary:
    opened: op.LeaseOpenReply
    reason: str
    tally: Tally
    commits: list[Commit] | None
    """The unmerged ones of the branch that was written. None if they could not be listed."""
    unpublished: list[Commit]
    target: str | None
    """The branch that the written one is meant to be merged into."""
    config: str | None
    """The project file that the user named."""
    warnings: list[str]
    refused_hosts: Sequence[str] | None = None
    """As `--allow-host` would take them. None if the network was open."""
    changed_files: Sequence[str] | None = None
    """Those that a person's tools run unasked. None if nobody looked."""

    def tell(self) -> None:
        """Whoever read our standard error may have left, and that is no failure."""
        with contextlib.suppress(OSError):
            for warning in self.warnings:
                _report.warn(warning)
            if _report.OutputMode.json:
                _report.note(json.dumps({"lease": self.as_json()}))
            for line in self.lines():
                _report.remark(line)

    @property
    def _may_have_written(self) -> bool:
        """An empty list of commits proves nothing: a write may be still running, or unlisted."""
        tally = self.tally
        return tally.writes > tally.rejected_writes or (tally.writes > 0 and self.commits != [])

    def as_json(self) -> dict[str, Any]:
        tally = self.tally
        of_agent = {"refused_hosts": self.refused_hosts, "changed_files": self.changed_files}
        return {
            "id": self.opened["lease"],
            "ended": self.reason,
            "allowed": tally.allowed,
            "refused": tally.refused,
            "writes": tally.writes,
            "branch": self.opened["scope"]["write"],
            "commits": self.commits and [commit.as_json() for commit in self.commits],
            "unpublished": [commit.as_json() for commit in self.unpublished],
            "commands": self._commands_for_script(),
            **{name: list(names) for name, names in of_agent.items() if names is not None},
        }

    def lines(self) -> list[str]:
        tally, branch = self.tally, self.opened["scope"]["write"]
        requests = counted(tally.allowed + tally.refused, "request")
        lines = [
            f"Lease {self.opened['lease']} has ended: {self.reason}. "
            f"{requests}: {tally.allowed} allowed, {tally.refused} refused."
        ]
        if branch:
            lines += self._what_was_written(branch)
        if self.refused_hosts:
            lines += ["These hosts were refused. To allow one, add its flag:"]
            lines += [f"  --allow-host {shlex.quote(host)}" for host in self.refused_hosts]
        if self.changed_files:
            lines += ["These files have changed, and your tools run them unasked. Read them first:"]
            lines += [f"  {path}" for path in self.changed_files]
        commands = self._commands()
        return lines + [f"{_LABELS[key]:<9} {commands[key]}" for key in _LABELS if key in commands]

    def _what_was_written(self, branch: str) -> list[str]:
        if not self._may_have_written:
            return [f"Nothing was written to branch '{branch}'."]
        lines, writes = [], counted(self.tally.writes, "write")
        if self.commits is None:
            lines += [f"{writes} went to branch '{branch}'. Its commits could not be listed."]
        elif self.commits:
            lines += [f"Branch '{branch}' has {counted(len(self.commits), 'commit')} of its own:"]
            lines += _listed(self.commits)
        if self.unpublished:
            unpublished = counted(len(self.unpublished), "unpublished commit")
            lines += [f"Branch '{branch}' has {unpublished}, which a merge leaves out:"]
            lines += _listed(self.unpublished)
        return lines or [f"{writes} went to branch '{branch}', but no commit was found there."]

    def _commands(self) -> dict[str, str]:
        commands = {}
        if self.tally.allowed or self.tally.refused or self.refused_hosts:
            commands["log"] = f"omnigraph-cred leases log {self.opened['lease']}"
        branch = self.opened["scope"]["write"]
        if not (branch and self.target and self._may_have_written):
            return commands
        commands["commits"] = self._command("api", f"/commits?{urlencode({'branch': branch})}")
        if self.opened["scope"]["snapshot"] or self.opened["scope"]["branch"]:
            # A pin in the config would otherwise be filled in, or refuse the request.
            commands["commits"] += f" --branch {shlex.quote(self.target)}"
        if branch == self.target:
            return commands
        into = () if self.target == MAIN else ("--into", self.target)
        commands["review"] = self._command("review", branch, *into)
        commands["merge"] = self._command("merge", branch, *into)
        commands["discard"] = self._command("discard", branch)
        return commands

    def _commands_for_script(self) -> dict[str, str]:
        """A script may run the merge without the review, and nobody is there to be asked."""
        commands = self._commands()
        if "merge" in commands:
            head = self.commits[0].id if self.commits else None
            commands["merge"] += f" --if-commit {shlex.quote(head)}" if head else " --yes"
        return commands

    def _command(self, *words: str) -> str:
        flags = [
            word
            for flag, value in (*self.opened["choice"].items(), ("config", self.config))
            if value
            for word in (f"--{flag}", str(value))
        ]
        return shlex.join(["omnigraph-cred", *words, *flags])


def _listed(commits: list[Commit]) -> list[str]:
    shown, rest = commits[:_COMMITS_SHOWN], commits[_COMMITS_SHOWN:]
    lines = [
        "".join(f"  {part[:80]}" for part in commit.as_json().values() if part) for commit in shown
    ]
    return [*lines, f"  and {len(rest)} older"] if rest else lines
