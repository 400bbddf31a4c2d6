"""Verifies JWTs from memory alone.

What is remembered about a token is only that one key set verified its signature. Its times, the
key set's standing and the allowlist are looked at afresh for each request.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec

from omnigraph_credd.access import keyset
from omnigraph_credd.access.base import Identity, Live, Rejected, is_actor
from omnigraph_credd.access.bundle import Bundle
from omnigraph_credd.access.keycache import Keys
from omnigraph_credd.access.keyset import KeySet
from omnigraph_credd.config.model import Issuer
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.secret import Secret

_REMEMBERED = 20_000


def read_allowlist(text: str) -> frozenset[str]:
    lines = (line.strip() for line in text.splitlines())
    return frozenset(line for line in lines if line and not line.startswith("#"))


@dataclass(frozen=True, slots=True)
class Trusted:
    """One issuer, with what is known of it locally."""

    settings: Issuer
    keys: Keys
    allowlist: Live[frozenset[str]] | None = None


class _Verified(NamedTuple):
    issuer: Trusted
    by: KeySet
    identity: Identity
    not_before: float
    expires: float


class OidcVerifier:
    def __init__(
        self, issuers: Sequence[Trusted], bundle: Callable[[], Bundle | None], clock: Clock
    ) -> None:
        self.issuers = {issuer.settings.issuer: issuer for issuer in issuers}
        self._bundle = bundle
        self._clock = clock
        self._verified: dict[bytes, _Verified] = {}

    def verify(self, token: Secret) -> Identity:
        digest = token.digest()
        known = self._verified.get(digest)
        if known is None or known.by is not self.keys_of(known.issuer):
            known = self._check(token)
            if len(self._verified) >= _REMEMBERED:
                self._verified.clear()
            self._verified[digest] = known
        now, skew = self._clock.wall(), known.issuer.settings.clock_skew
        if now >= known.expires + skew:
            raise Rejected("expired")
        if now < known.not_before - skew:
            raise Rejected("not yet valid")
        allowlist = self._allowlist_of(known.issuer)
        if allowlist is not None and known.identity.actor not in allowlist:
            raise Rejected("not on the allowlist")
        return known.identity

    def keys_of(self, issuer: Trusted) -> KeySet | None:
        bundle = self._bundle()
        return (bundle.keys_of(issuer.settings.issuer) if bundle else None) or issuer.keys.current()

    def _allowlist_of(self, issuer: Trusted) -> frozenset[str] | None:
        bundle = self._bundle()
        if bundle and bundle.allowlist is not None:
            return bundle.allowlist
        return issuer.allowlist.value if issuer.allowlist else None

    def _check(self, token: Secret) -> _Verified:
        try:
            signed = keyset.extract(token.value)
            claims = msgspec.json.decode(signed.payload, type=dict[str, Any])
            issuer, kid = self.issuers.get(claims["iss"]), signed.headers().get("kid")
        except (*keyset.JOSE_ERRORS, msgspec.DecodeError):
            raise Rejected("unknown token") from None
        if issuer is None:
            raise Rejected("unknown issuer")
        keys = self.keys_of(issuer)
        if keys is None:
            raise Rejected("the issuer's keys are missing or too old")
        if not keys.verifies(signed):
            if kid is None or not keys.knows(kid):
                issuer.keys.missed()
            raise Rejected("bad signature, algorithm or key")
        audience = claims.get("aud")
        if issuer.settings.audience not in (audience if isinstance(audience, list) else [audience]):
            raise Rejected("wrong audience")
        not_before, expires = _time(claims.get("nbf", 0), "nbf"), _time(claims.get("exp"), "exp")
        return _Verified(issuer, keys, self._identity(issuer.settings, claims), not_before, expires)

    def _identity(self, settings: Issuer, claims: dict[str, Any]) -> Identity:
        name = claims.get(settings.actor_claim)
        if not is_actor(name):
            raise Rejected("no usable actor claim")
        if settings.actor_claim == "email" and claims.get("email_verified") in (False, "false"):
            raise Rejected("the email address is not verified")
        actor = f"{settings.actor_prefix}{name}"
        # With the prefixes "" and "corp:", the first issuer could otherwise mint "corp:alice".
        for other in self.issuers.values():
            prefix = other.settings.actor_prefix
            if len(prefix) > len(settings.actor_prefix) and actor.startswith(prefix):
                raise Rejected("the actor belongs to another issuer")
        claimed = claims.get(settings.groups_claim) if settings.groups_claim else None
        groups = claimed if isinstance(claimed, list) else [claimed]
        return Identity(
            actor, "oidc", frozenset(group for group in groups if isinstance(group, str))
        )


def _time(value: object, claim: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not abs(value) < math.ldexp(1, 53)
    ):
        raise Rejected(f"no usable {claim}")
    return value
