"""Static tokens. Only their SHA-256 digests are kept, and they are compared in constant time."""

from __future__ import annotations

import hmac

from omnigraph_credd.conventions.variables import GATE_TOKENS_FILE
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.gate.aws import Aws
from omnigraph_credd.gate.identity import token_list
from omnigraph_credd.gate.identity.base import Identity, Rejected
from omnigraph_credd.gate.identity.token_list import TokensByActor
from omnigraph_credd.gate.reloading import AWS_POLL_SECONDS, Health, Reloaded
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

_AWS = "OMNIGRAPH_SERVER_BEARER_TOKENS_AWS_SECRET"
_JSON = "OMNIGRAPH_SERVER_BEARER_TOKENS_JSON"
_SINGLE = "OMNIGRAPH_SERVER_BEARER_TOKEN"
SOURCES = (_AWS, GATE_TOKENS_FILE, _JSON, _SINGLE)
_BUCKET = 8


class TokenList:
    def __init__(self, tokens: TokensByActor) -> None:
        # A digest's first bytes only find the bucket. Timing can tell of those at most, and they
        # are of no use in finding a token.
        self._buckets: dict[bytes, list[tuple[bytes, Identity]]] = {}
        for actor, token in tokens.items():
            digest = token.digest()
            bucket = self._buckets.setdefault(digest[:_BUCKET], [])
            bucket.append((digest, Identity(actor, "static")))

    @classmethod
    def parse(cls, text: str, where: str) -> TokenList:
        return cls(token_list.parse(text, where))

    def find(self, digest: bytes) -> Identity | None:
        for known, identity in self._buckets.get(digest[:_BUCKET], ()):
            if hmac.compare_digest(known, digest):
                return identity
        return None

    def __bool__(self) -> bool:
        return bool(self._buckets)


class StaticVerifier:
    def __init__(self, tokens: Reloaded[TokenList], source: str) -> None:
        self._tokens = tokens
        self.source = source

    def verify(self, token: Secret) -> Identity:
        identity = self._tokens.value.find(token.digest())
        if identity:
            return identity
        raise Rejected("unknown token", hint=f"it is not in the list of {self.source}")

    @classmethod
    async def open(cls, caller: Caller, aws: Aws, health: Health) -> StaticVerifier | None:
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
            tokens = Reloaded(TokenList.parse(value, source))
        else:
            tokens = Reloaded(TokenList(token_list.checked([("default", value)], source)))
        token_list.check_not_empty(tokens.value, source)
        return cls(tokens, source)


async def _from_aws(secret_id: str, aws: Aws, health: Health) -> Reloaded[TokenList]:
    known: dict[bytes, TokenList] = {}

    async def read() -> TokenList:
        nonlocal known
        text = await aws.secret(secret_id)
        digest = text.digest()
        if digest not in known:
            known = {digest: TokenList.parse(text.reveal(), f"the AWS secret in {_AWS}")}
        return known[digest]

    return await Reloaded.poll(read, AWS_POLL_SECONDS, "tokens", health)
