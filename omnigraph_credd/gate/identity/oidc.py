"""Verifies JWTs from memory alone.

What is remembered about a token is only that one key set verified its signature. Its times, the
key set's standing and the allowlist are looked at afresh for each request.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import msgspec
from joserfc import jws

from omnigraph_credd.config.model import Issuer
from omnigraph_credd.conventions.gate_refusals import NOT_ALLOWLISTED
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.gate.identity import claims as rules
from omnigraph_credd.gate.identity import keyset, public_issuers
from omnigraph_credd.gate.identity.actor_list import ActorList
from omnigraph_credd.gate.identity.base import VERDICT_SECONDS, Identity, Rejected
from omnigraph_credd.gate.identity.key_cache import Keys
from omnigraph_credd.gate.identity.keyset import KeySet
from omnigraph_credd.gate.reloading import Reloaded
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.methods.oauth import known

_REMEMBERED = 20_000
_CHECK_CLOCK = "get a new token; if it is new, check the gate's clock and `clock_skew`"


@dataclass(frozen=True, slots=True)
class Trusted:
    """One issuer, with what is known of it locally."""

    settings: Issuer
    keys: Keys
    allowlist: Reloaded[ActorList] | None = None


class _Verified(NamedTuple):
    issuer: Trusted
    by: KeySet
    identity: Identity
    not_before: float
    expires: float
    may_be_a_stranger: bool


class BundleContents(Protocol):
    """What a signed bundle brings. It counts ahead of an issuer's own settings."""

    allowlist: ActorList | None

    def keys_of(self, issuer: str) -> KeySet | None: ...


class OidcVerifier:
    def __init__(
        self,
        issuers: Sequence[Trusted],
        bundle: Callable[[], BundleContents | None],
        keeps_strangers_out: Callable[[], bool],
        clock: Clock,
    ) -> None:
        """`keeps_strangers_out` says whether an actor that the gate does not know gets nothing."""
        self.issuers = {issuer.settings.issuer: issuer for issuer in issuers}
        self._bundle = bundle
        self._keeps_strangers_out = keeps_strangers_out
        self._clock = clock
        self._verified: dict[bytes, _Verified] = {}

    def verify(self, token: Secret) -> Identity:
        digest = token.digest()
        seen = self._verified.get(digest)
        if seen is None or seen.by is not self.keys_of(seen.issuer):
            seen = self._check(token)
            if len(self._verified) >= _REMEMBERED:
                self._verified.clear()
            self._verified[digest] = seen
        try:
            self._check_times(seen)
            self._check_is_let_in(seen)
        except Rejected as rejected:
            rejected.actor = seen.identity.actor
            raise
        if self._clock.wall() + VERDICT_SECONDS >= seen.expires + seen.issuer.settings.clock_skew:
            return seen.identity._replace(is_expiring=True)
        return seen.identity

    def keys_of(self, issuer: Trusted) -> KeySet | None:
        bundle = self._bundle()
        return (bundle.keys_of(issuer.settings.issuer) if bundle else None) or issuer.keys.current()

    def _check_times(self, seen: _Verified) -> None:
        now, skew = self._clock.wall(), seen.issuer.settings.clock_skew
        if now >= seen.expires + skew:
            claims = {"exp": seen.expires}
            raise rules.failed(claims, "exp", "expired", "has passed", _CHECK_CLOCK)
        if now < seen.not_before - skew:
            claims = {"nbf": seen.not_before}
            raise rules.failed(claims, "nbf", "not yet valid", "is in the future", _CHECK_CLOCK)

    def _check_is_let_in(self, seen: _Verified) -> None:
        settings, allowlist = seen.issuer.settings, self.allowlist_of(seen.issuer)
        actor, claim = seen.identity.actor, settings.actor_claim
        if allowlist is not None and actor not in allowlist.actors:
            raise rules.failed(
                {claim: actor.removeprefix(settings.actor_prefix)},
                claim,
                "not on the allowlist",
                f"names an actor who {NOT_ALLOWLISTED}",
                f"add {actor} to the file at `allowed_actors_path`, or to the bundle's allowlist",
            )
        # The start was refused on these terms, but a new bundle can lift an allowlist later.
        if allowlist is None and seen.may_be_a_stranger and not self._keeps_strangers_out():
            raise Rejected(
                "the issuer is public, and nothing keeps strangers out", hint=public_issuers.HINT
            )

    def allowlist_of(self, issuer: Trusted) -> ActorList | None:
        bundle = self._bundle()
        if bundle and bundle.allowlist is not None:
            return bundle.allowlist
        return issuer.allowlist.value if issuer.allowlist else None

    def _check(self, token: Secret) -> _Verified:
        try:
            signed = keyset.extract(token.reveal())
            claims = msgspec.json.decode(signed.payload, type=dict[str, Any])
            name = claims["iss"]
            issuer = self.issuers.get(name) or self.issuers.get(known.OTHER_SPELLINGS.get(name, ""))
        except (*keyset.JOSE_ERRORS, msgspec.DecodeError):
            raise Rejected(
                "unknown token",
                hint="it is not a signed JWT; if the provider's access tokens are opaque, "
                "log in with --send id_token, or with the --audience of an API",
            ) from None
        if issuer is None:
            raise self._unknown_issuer(signed, claims)
        keys, settings = self._keys_that_signed(signed, issuer), issuer.settings
        prefixes = [other.settings.actor_prefix for other in self.issuers.values()]
        try:
            rules.check(settings, claims)
            not_before, expires = rules.time_in(claims, "nbf", 0), rules.time_in(claims, "exp")
        except Rejected as rejected:
            with contextlib.suppress(Rejected):
                rules.check_email(settings, claims)
                rejected.actor = rules.identity(settings, claims, prefixes).actor
            raise
        identity = rules.identity(settings, claims, prefixes)
        return _Verified(
            issuer, keys, identity, not_before, expires, public_issuers.get_in(settings)
        )

    def _keys_that_signed(self, signed: jws.CompactSignature, issuer: Trusted) -> KeySet:
        keys = self.keys_of(issuer)
        if keys is None:
            raise Rejected(
                "the issuer's keys are missing or too old",
                hint="check that the gate can reach the issuer, or its `jwks_uri`",
            )
        if not keys.verifies(signed):
            # Some providers give a new key the id of the old one.
            issuer.keys.missed()
            raise Rejected(
                "bad signature, algorithm or key",
                hint="the token is damaged or is for the provider's own use; check `jwks_uri`, and "
                "the --audience, --scope and --send with which the person logs in",
            )
        return keys

    def _unknown_issuer(self, signed: jws.CompactSignature, claims: rules.Claims) -> Rejected:
        hint = f"`issuer` must be the same, letter for letter, and is {listing(self.issuers)}"
        if known.sign_in_issuer(str(claims["iss"])) in self.issuers:
            hint += "; for v2 tokens, set requestedAccessTokenVersion to 2 in the API's manifest"
        rejected = rules.failed(
            claims, "iss", "unknown issuer", "names no `issuer` of this gate", hint
        )
        # Only a token that one of our issuers did sign, under another name, is told why it fails.
        key_sets = filter(None, map(self.keys_of, self.issuers.values()))
        rejected.is_well_signed = any(keys.verifies(signed) for keys in key_sets)
        return rejected
