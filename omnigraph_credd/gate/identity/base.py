"""What a verifier is, and whom it can name."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from omnigraph_credd.core.secret import Secret

# How long a gate may reuse a verdict. It adds to the time that a change takes to count.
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
        self.actor: str | None = None
        """Whom the token names, if one of the gate's issuers vouches for that."""


class TokenVerifier(Protocol):
    def verify(self, token: Secret) -> Identity:
        """Answers from memory alone. Raises `Rejected`."""


def mistyped_actors(actors: Iterable[str], effect: str = "is shut out") -> list[str]:
    """A warning for the first few names that are allowed, but are more likely to be slips."""
    odd = sorted(name for name in actors if _ODD_IN_ACTOR.search(name) or not is_actor(name))
    return [
        f"{name[:80]!a} is read as one actor's whole name; if it is not, that actor {effect}"
        for name in odd[:3]
    ]


def digest_of(text: str) -> str:
    """As `sha256sum` prints it for a file in UTF-8."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def is_actor(name: object) -> bool:
    return (
        isinstance(name, str)
        and 0 < len(name) <= _MAX_ACTOR
        and name.isprintable()
        and name == name.strip()
    )
