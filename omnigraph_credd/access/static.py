"""Static tokens. Only their SHA-256 digests are kept, and they are compared in constant time."""

from __future__ import annotations

import hmac
import json
import shlex
from collections.abc import Iterable
from pathlib import Path

from omnigraph_credd.access.aws import Aws
from omnigraph_credd.access.base import (
    AWS_POLL_SECONDS,
    POLL_SECONDS,
    Health,
    Identity,
    Live,
    Rejected,
    is_actor,
    watch_text,
)
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.secret import Secret, clean_token
from omnigraph_credd.wire.errors import CredError

_PREFIX = "OMNIGRAPH_SERVER_BEARER_TOKEN"
_AWS, FILE_VARIABLE, _JSON, _SINGLE = SOURCES = tuple(
    _PREFIX + end for end in ("S_AWS_SECRET", "S_FILE", "S_JSON", "")
)
_BUCKET = 8
_HINT = 'write it like {"alice": "token-1", "ci": "token-2"}'


class TokenList:
    def __init__(self, pairs: Iterable[tuple[str, object]], where: str) -> None:
        # A digest's first bytes only find the bucket. Timing can tell of those at most, and they
        # are of no use in finding a token.
        self._buckets: dict[bytes, list[tuple[bytes, Identity]]] = {}
        actors = set()
        for number, (name, token) in enumerate(pairs, 1):
            # By number, not by name: in a list written the wrong way round, names are tokens.
            entry, actor = f"{where}: entry {number}", name.strip()
            if not is_actor(actor) or not isinstance(token, str):
                raise CredError(
                    "bad_config", f"{entry} has a blank or invalid actor, or no token", _HINT
                )
            digest = clean_token(token, f"{entry}: the token", _HINT, "bad_config").digest()
            if actor in actors or self.find(digest):
                repeated = "an actor" if actor in actors else "a token"
                raise CredError(
                    "bad_config",
                    f"{entry} repeats {repeated}",
                    "give each actor one token of its own",
                )
            actors.add(actor)
            self._buckets.setdefault(digest[:_BUCKET], []).append(
                (digest, Identity(actor, "static"))
            )

    @classmethod
    def parse(cls, text: str, where: str) -> TokenList:
        try:
            pairs = json.loads(text, object_pairs_hook=tuple)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", 1)
            raise CredError("bad_config", f"{where}:{line}: not valid JSON", _HINT) from None
        if not isinstance(pairs, tuple):
            raise CredError("bad_config", f"{where} is not a JSON object", _HINT)
        return cls(pairs, where)

    def find(self, digest: bytes) -> Identity | None:
        for known, identity in self._buckets.get(digest[:_BUCKET], ()):
            if hmac.compare_digest(known, digest):
                return identity
        return None

    def __bool__(self) -> bool:
        return bool(self._buckets)


class StaticVerifier:
    def __init__(self, tokens: Live[TokenList], source: str) -> None:
        self._tokens = tokens
        self.source = source

    def verify(self, token: Secret) -> Identity:
        identity = self._tokens.value.find(token.digest())
        if identity:
            return identity
        raise Rejected("unknown token")

    @classmethod
    async def open(cls, caller: Caller, aws: Aws, health: Health) -> StaticVerifier | None:
        """From the first source that is set; None if none is."""
        present = [name for name in SOURCES if caller.variable(name)]
        if not present:
            blank = [name for name in SOURCES if caller.env.get(name) is not None]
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
        elif source == FILE_VARIABLE:
            tokens = await _from_file(caller.path(value), health)
        elif source == _JSON:
            tokens = Live(TokenList.parse(value, source))
        else:
            tokens = Live(TokenList([("default", value)], source))
        # Later an empty list is a way to revoke everyone. At the start it is a mistake.
        if not tokens.value:
            raise CredError("bad_config", f"{source} holds no token", _HINT)
        return cls(tokens, source)


async def _from_file(path: Path, health: Health) -> Live[TokenList]:
    watched = watch_text(path, lambda text: TokenList.parse(text, str(path)))
    was_writable = False

    async def read() -> TokenList:
        nonlocal was_writable
        is_writable = bool(files.mode_of(path) & 0o022)
        if is_writable and not was_writable:
            health.warn(
                f"other users can write to {path}, and so give themselves a token; "
                f"run: chmod go-w {shlex.quote(str(path))}"
            )
        was_writable = is_writable
        return await watched.load()

    return await Live.poll(read, POLL_SECONDS, "tokens", health)


async def _from_aws(secret_id: str, aws: Aws, health: Health) -> Live[TokenList]:
    known: dict[bytes, TokenList] = {}

    async def read() -> TokenList:
        nonlocal known
        text = await aws.secret(secret_id)
        digest = text.digest()
        if digest not in known:
            known = {digest: TokenList.parse(text.value, f"the AWS secret in {_AWS}")}
        return known[digest]

    return await Live.poll(read, AWS_POLL_SECONDS, "tokens", health)
