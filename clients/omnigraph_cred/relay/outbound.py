"""A request on its way to the upstream, and which of a caller's headers go with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from omnigraph_cred.relay.hops import Header

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade".split()
)
# Ours to set, or able to make some servers run another method or path than the one we judged.
NOT_FORWARDED = HOP_BY_HOP | frozenset(
    b"host content-length expect authorization x-omnigraph-actor x-http-method-override "
    b"x-http-method x-method-override x-original-url x-rewrite-url".split()
)


def without(headers: Sequence[Header], dropped: frozenset[bytes]) -> list[Header]:
    """Less `dropped` and what `Connection` names. CGI-style servers read `_` as `-`."""
    named: set[bytes] = set()
    for key, value in headers:
        # The usual value names only a header that is dropped in any case.
        if key == b"connection" and value != b"keep-alive":
            named.update(word.strip() for word in value.lower().split(b","))
    return [h for h in headers if h[0].replace(b"_", b"-") not in dropped and h[0] not in named]


@dataclass(slots=True)
class Permit:
    """What an authority says of a request that it lets through."""

    actor: str | None = None
    kind: str | None = None
    """How the actor was recognised: `static`, `oidc`, or `open` if nobody is."""
    headers: list[Header] = field(default_factory=list)
    own_token: str | None = field(default=None, repr=False)
    """The one that the caller sent, if that is to go on in place of ours."""
    lent_token: str | None = field(default=None, repr=False)
    """One that we hold for this actor, and send in place of ours."""
    earlier_tokens: Sequence[str] = field(default=(), repr=False)
    """While that one is new, those that the upstream may still have instead."""
    slot: int | None = None


@dataclass(slots=True)
class Outbound:
    method: str
    base: str
    """The URL whose credential it carries."""
    rest: str
    headers: list[Header] = field(default_factory=list, repr=False)
    body: bytes = field(default=b"", repr=False)
    is_write: bool = False
    anonymous: bool = False
    """Whether it goes without our token."""
    caller: Permit = field(default_factory=Permit)
    was_sent: bool = False

    @property
    def carries_credential(self) -> bool:
        """Whether its token is the one that the daemon has for `base`."""
        return not (self.anonymous or self.caller.own_token or self.caller.lent_token)
