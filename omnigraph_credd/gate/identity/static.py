"""Static tokens. They are compared by their SHA-256 digests, in constant time.

A token itself is kept only while its actor's tokens overlap.
"""

from __future__ import annotations

import hmac
import math
from typing import NamedTuple

import trio

from omnigraph_credd.conventions.variables import GATE_TOKENS_FILE
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.gate.aws import Aws
from omnigraph_credd.gate.identity import token_list
from omnigraph_credd.gate.identity.base import VERDICT_SECONDS, Identity, Rejected
from omnigraph_credd.gate.identity.token_list import ActorTokens, TokensByActor
from omnigraph_credd.gate.reloading import AWS_POLL_SECONDS, Health, Reloaded
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.wire.errors import CredError

_AWS = "OMNIGRAPH_SERVER_BEARER_TOKENS_AWS_SECRET"
_JSON = "OMNIGRAPH_SERVER_BEARER_TOKENS_JSON"
_SINGLE = "OMNIGRAPH_SERVER_BEARER_TOKEN"
SOURCES = (_AWS, GATE_TOKENS_FILE, _JSON, _SINGLE)
_BUCKET = 8


class _Known(NamedTuple):
    digest: bytes
    identity: Identity
    until: float


class TokenList:
    def __init__(self, tokens: ActorTokens) -> None:
        self.digest = tokens.digest
        self.in_rotation = {actor: tokens.of(actor) for actor in tokens.earlier}
        """Only these are kept whole, for a gate that forwards them."""
        # A digest's first bytes only find the bucket. Timing can tell of those at most, and they
        # are of no use in finding a token.
        self._buckets: dict[bytes, list[_Known]] = {}
        for actor, current in tokens.current.items():
            for until, token in ((math.inf, current), *tokens.earlier.get(actor, ())):
                known = _Known(token.digest(), Identity(actor, "static"), until)
                self._buckets.setdefault(known.digest[:_BUCKET], []).append(known)

    @classmethod
    async def of(cls, entries: TokensByActor) -> TokenList:
        return cls(await trio.to_thread.run_sync(ActorTokens, entries))

    def find(self, digest: bytes) -> _Known | None:
        for known in self._buckets.get(digest[:_BUCKET], ()):
            if hmac.compare_digest(known.digest, digest):
                return known
        return None

    def __bool__(self) -> bool:
        return bool(self._buckets)


class StaticVerifier:
    def __init__(self, tokens: Reloaded[TokenList], source: str, clock: Clock) -> None:
        self.tokens = tokens
        self.source = source
        self._clock = clock

    def verify(self, token: Secret) -> Identity:
        known = self.tokens.value.find(token.digest())
        if known is None:
            raise Rejected("unknown token", hint=f"it is not in the list of {self.source}")
        seconds_left = known.until - self._clock.wall()
        if seconds_left <= 0:
            rejected = Rejected("the token has been replaced", hint="use the one that followed it")
            rejected.actor = known.identity.actor
            raise rejected
        if seconds_left <= VERDICT_SECONDS:
            return known.identity._replace(is_expiring=True)
        return known.identity

    @classmethod
    async def open(
        cls, caller: Caller, aws: Aws, clock: Clock, health: Health
    ) -> StaticVerifier | None:
        """From the first source that is set; None if none is."""
        present = [name for name in SOURCES if caller.variable(name)]
        if not present:
            blank = [name for name in SOURCES if caller.has_blank(name)]
            if blank:
                raise CredError(
                    "bad_config", f"{blank[0]} is blank", "give it a value, or unset it"
                )
            return None
        source, value = present[0], caller.variable(present[0]) or ""
        for lower in present[1:]:
            health.warn(f"{lower} is ignored, because {source} is set")
        if source == _AWS:
            tokens = await _from_aws(value, aws, health)
        elif source == GATE_TOKENS_FILE:
            tokens = await token_list.follow(caller.path(value), TokenList, health)
        elif source == _JSON:
            tokens = Reloaded(await TokenList.of(token_list.parse(value, source)))
        else:
            tokens = Reloaded(await TokenList.of(token_list.checked([("default", value)], source)))
        return cls(tokens, source, clock)


async def _from_aws(secret_id: str, aws: Aws, health: Health) -> Reloaded[TokenList]:
    known: dict[bytes, TokenList] = {}

    async def read() -> TokenList:
        nonlocal known
        text = await aws.secret(secret_id)
        digest = text.digest()
        if digest not in known:
            entries = token_list.parse(text.reveal(), f"the AWS secret in {_AWS}")
            known = {digest: await TokenList.of(entries)}
        return known[digest]

    return await Reloaded.poll(read, AWS_POLL_SECONDS, "tokens", health)
