"""The process behind one request. Variables are always the caller's, never the daemon's."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypedDict

from omnigraph_credd.conventions.variables import NO_UNLOCK, is_on, sent_unasked
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import CommandResult, FileUse, WantedCommand


class NeedVariables(Exception):
    """The request must be sent again with these variables (all of them, if `names` is empty).

    The operation then starts over, so it has to ask before it changes anything.
    """

    def __init__(self, *names: str) -> None:
        self.names = names


class NeedConsent(Exception):
    """The person has to answer a question. If they agree, the request comes again with its id."""

    def __init__(self, question_id: str, text: str, refusal: CredError) -> None:
        self.question_id = question_id
        self.text = text
        self.refusal = refusal
        """The error that stands if they do not agree."""


class NeedCommand(Exception):
    """The caller has to run a command, and send the request again with what came of it."""

    def __init__(self, wanted: WantedCommand) -> None:
        self.wanted = wanted


class Epoch:
    """The time from one `lock` to the next. A request whose epoch is over caches no secret."""

    is_over = False


class Notices:
    """Tells a caller why it has to wait: each reason once, and nothing after the reply."""

    def __init__(self, send: Callable[[str, float | None], None] | None = None) -> None:
        self._send = send
        self._told: set[str] = set()

    def tell(self, reason: str, seconds: float | None = None) -> None:
        """Without `seconds`, it may take as long as a dialog."""
        if self._send and reason not in self._told:
            self._told.add(reason)
            self._send(reason, seconds)

    def close(self) -> None:
        """A refresh goes on after the request that began it, with a copy of its caller."""
        self._send = None


class Peer(NamedTuple):
    pid: int
    program: str | None

    @classmethod
    def of(cls, pid: int) -> Peer:
        # The name only: the rest of a command line may hold a secret.
        try:
            with open(f"/proc/{pid}/comm", "rb", buffering=0) as comm:
                return cls(pid, comm.read().decode(errors="replace").removesuffix("\n"))
        except OSError:
            return cls(pid, None)


class Notes(TypedDict, total=False):
    """What the audit log says of a request. Only what the daemon itself resolved goes here."""

    server: str | None
    source: str | None
    url: str | None
    uid: str
    lease: str
    scope: str
    allowed: int
    refused: int
    message: str
    hint: str
    outcome: str
    """For a request that succeeds, and yet gives nothing."""


@dataclass(slots=True)
class Caller:
    cwd: str | None = None
    env: Mapping[str, str | None] = field(default_factory=dict, repr=False)
    more_env: bool = False
    """Whether the caller will send further variables when asked."""
    interactive: bool = False
    """Whether it is willing to wait for a dialog."""
    notices: Notices = field(default_factory=Notices)
    consents: tuple[str, ...] | None = None
    """The ids of the questions that the person has just agreed to. None if nobody can be asked."""
    commands: Mapping[str, CommandResult] | None = field(default=None, repr=False)
    """By id, those that it has run at its terminal. None if it has no terminal."""
    is_inspecting: bool = False
    """Only looking, as `status` does. That is not use, and keeps no vault from locking."""
    file_use: FileUse | None = None
    """None for a command, which takes each file as it is."""
    warnings: list[str] = field(default_factory=list)
    noted: Notes = field(default_factory=lambda: Notes())
    is_audited: bool = True
    epoch: Epoch = field(default_factory=Epoch)

    def inspecting(self) -> Caller:
        """The same caller for a report, which opens no dialog."""
        return replace(self, interactive=False, commands=None, is_inspecting=True)

    def need(self, *names: str) -> None:
        """Fetch several variables in one round trip."""
        if self.more_env:
            missing = [n for n in names if n not in self.env and not sent_unasked(n)]
            if missing:
                raise NeedVariables(*missing)

    def variable(self, name: str) -> str | None:
        """A variable's value. Blank counts as unset."""
        value = self.env.get(name)
        if value is None:
            if self.more_env and not sent_unasked(name):
                self.need(name)
            return None
        return value if value.strip() else None

    def has_blank(self, name: str) -> bool:
        value = self.env.get(name)
        return value is not None and not value.strip()

    def variables(self, *names: str) -> dict[str, str]:
        """Those of `names` that are set."""
        self.need(*names)
        values = {name: self.variable(name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def environment(self) -> dict[str, str]:
        """Every variable, for a child process that acts as the caller."""
        if self.more_env:
            raise NeedVariables
        return {name: value for name, value in self.env.items() if value is not None}

    @property
    def agent_mode(self) -> bool:
        return is_on(self.env.get("OMNIGRAPH_AGENT_MODE"))

    @property
    def may_unlock(self) -> bool:
        """Whether a person may be asked to unlock a store for it."""
        return not (self.agent_mode or is_on(self.env.get(NO_UNLOCK)))

    @property
    def sees_dialogs(self) -> bool:
        return self.interactive and self.is_on_desktop

    @property
    def is_on_desktop(self) -> bool:
        """A dialog opens on the desktop, so only a caller that runs there may raise one."""
        has_screen = sys.platform == "darwin" or self.variables("DISPLAY", "WAYLAND_DISPLAY")
        return bool(has_screen and not self.variable("SSH_CONNECTION"))

    def path(self, text: str) -> Path:
        """A path that the caller typed."""
        expanded = os.path.expanduser(text)
        if "\0" in expanded:
            raise CredError("bad_request", "a path holds a NUL character", "check the path")
        if not os.path.isabs(expanded) and self.cwd is None:
            raise CredError(
                "bad_request",
                f"{text} is a relative path, and the caller has no working directory",
                "give an absolute path",
            )
        return Path(self.cwd or "/", expanded)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
