"""What a verifier is, and how the background work of a gate reports."""

from __future__ import annotations

import logging
import re
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.text import printable

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 0.5
# With the time that a call takes, this keeps a change within the two seconds that we promise.
AWS_POLL_SECONDS = 1.5
# How long a gate may reuse a verdict. It adds to both of those, and must fit the promise too.
VERDICT_SECONDS = 0.1
_MAX_ACTOR = 256
# A space or a comma, or a quotation mark of any kind at the start.
_ODD_IN_ACTOR = re.compile("[ ,]|^[\"'\u2018-\u201f]")


class Identity(NamedTuple):
    actor: str
    kind: str
    """`static` or `oidc`."""
    groups: frozenset[str] = frozenset()
    """Claimed by the issuer, on top of those that a policy lists the actor in."""
    why_no_groups: str | None = None
    """Set if the actor has groups that the token does not hold."""
    is_expiring: bool = False
    """Whether its token will have expired within `VERDICT_SECONDS`."""


class Rejected(Exception):
    """Why a token is not accepted. The reason is for the operator's log, and quotes nothing."""

    def __init__(
        self,
        reason: str,
        *,
        hint: str = "",
        claim: str | None = None,
        problem: str = "",
        found: str = "",
    ) -> None:
        """`hint`, and what was `found` in the claim, are only for an operator who asks."""
        super().__init__(reason)
        self.hint = hint
        self.claim = claim
        self.problem = problem
        self.found = found
        self.is_well_signed = claim is not None
        """Only then is the caller told which claim has which `problem`."""


class Verifier(Protocol):
    def verify(self, token: Secret) -> Identity:
        """Answers from memory alone. Raises `Rejected`."""


Job = Callable[[], Awaitable[None]]


def mistyped_actors(actors: Iterable[str]) -> list[str]:
    """A warning for the first few names that are allowed, but are more likely to be slips."""
    odd = sorted(name for name in actors if _ODD_IN_ACTOR.search(name) or not is_actor(name))
    return [
        f"{name[:80]!a} is read as one actor's whole name; if it is not, that actor is shut out"
        for name in odd[:3]
    ]


def is_actor(name: object) -> bool:
    return (
        isinstance(name, str)
        and 0 < len(name) <= _MAX_ACTOR
        and name.isprintable()
        and name == name.strip()
    )


class Health:
    """Warnings, counts and background jobs of one gate. The gate collects the first two."""

    def __init__(self) -> None:
        self._notices: deque[str] = deque(maxlen=100)
        self.failures: Counter[str] = Counter()
        self.jobs: list[Job] = []
        self._failing: dict[object, str] = {}

    def warn(self, message: str) -> None:
        log.warning("%s", printable(message))
        self._notices.append(message)

    def take_notices(self) -> list[str]:
        notices = list(self._notices)
        self._notices.clear()
        return notices

    def failed(self, part: object, kind: str, message: str) -> None:
        """Counted each time, and told once for as long as it fails in the same way."""
        self.failures[kind] += 1
        if self._failing.get(part) != message:
            self._failing[part] = message
            self.warn(message)

    def recovered(self, part: object) -> None:
        self._failing.pop(part, None)


class Live(Generic[T]):
    """A value that is read again and again. A bad reading leaves the last good one in force."""

    def __init__(self, value: T) -> None:
        self.value = value

    @classmethod
    async def poll(
        cls, read: Callable[[], Awaitable[T]], seconds: float, kind: str, health: Health
    ) -> Live[T]:
        """The first reading has to succeed."""
        live = cls(await read())
        live.follow(read, seconds, kind, health)
        return live

    def follow(
        self, read: Callable[[], Awaitable[T]], seconds: float, kind: str, health: Health
    ) -> None:
        async def keep_current() -> None:
            while True:
                await trio.sleep(seconds)
                try:
                    self.value = await read()
                    health.recovered(self)
                except CredError as error:
                    health.failed(
                        self, kind, f"{error.message}; the last good version stays in force"
                    )

        health.jobs.append(keep_current)

    @classmethod
    async def file(
        cls, path: Path, parse: Callable[[str], T], kind: str, health: Health
    ) -> Live[T]:
        return await cls.poll(watch_text(path, parse).load, POLL_SECONDS, kind, health)


def watch_text(path: Path, parse: Callable[[str], T]) -> Watched[T]:
    return Watched(path, lambda data: parse(files.decode(path, files.require(path, data))))
