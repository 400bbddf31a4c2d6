"""A list from actor to token, in OmniGraph's format, and the following of a file that holds one.

A token that is being replaced stays in the list under the name `ACTOR until TIME`. To OmniGraph
that is one more actor, whom no policy names.
"""

from __future__ import annotations

import calendar
import contextlib
import hashlib
import json
import re
import shlex
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.gate.identity.base import is_actor
from omnigraph_credd.gate.reloading import POLL_SECONDS, Health, Reloaded, watch_text
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

TokensByActor = dict[str, Secret]

HINT = 'write it like {"alice": "token-1", "ci": "token-2"}'
_OVERLAP = re.compile(r"(.+) until ([0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}Z)")
_DIGEST_ROUNDS = 100_000


class Overlap(NamedTuple):
    actor: str
    until: int

    @classmethod
    def named(cls, entry: str) -> Overlap | None:
        parts = _OVERLAP.fullmatch(entry)
        with contextlib.suppress(ValueError):
            if parts:
                return cls(parts[1], calendar.timegm(time.strptime(parts[2], "%Y-%m-%dT%H:%M:%SZ")))
        return None

    def __str__(self) -> str:
        return f"{self.actor} until {timestamp(self.until)}"


class ActorTokens:
    """What one version of a list says. Making it blocks."""

    def __init__(self, entries: TokensByActor) -> None:
        overlaps = {name: Overlap.named(name) for name in entries}
        self.current = {name: entries[name] for name in entries if overlaps[name] is None}
        self.earlier: dict[str, list[tuple[int, Secret]]] = {}
        """By actor, each with the time until which a caller may use it, the latest first."""
        for name, overlap in sorted(overlaps.items(), reverse=True):
            # To remove an actor's line by hand must end its earlier tokens too.
            if overlap and overlap.actor in self.current:
                earlier = self.earlier.setdefault(overlap.actor, [])
                earlier.append((overlap.until, entries[name]))
        # The digest is published. A quick one would let anyone try out guesses at a weak token.
        pairs = sorted((name, token.digest().hex()) for name, token in entries.items())
        self.digest = hashlib.pbkdf2_hmac(
            "sha256", json.dumps(pairs).encode(), b"omnigraph token list", _DIGEST_ROUNDS
        ).hex()

    def of(self, actor: str) -> list[Secret]:
        """The current one, and then those that a server may still have in its place."""
        if actor not in self.current:
            return []
        return [self.current[actor], *(token for _, token in self.earlier.get(actor, ()))]

    def __bool__(self) -> bool:
        return bool(self.current)


def checked(pairs: Iterable[tuple[str, object]], where: str) -> TokensByActor:
    tokens: TokensByActor = {}
    digests = set()
    for number, (name, text) in enumerate(pairs, 1):
        # By number, not by name: in a list written the wrong way round, names are tokens.
        entry, actor = f"{where}: entry {number}", name.strip()
        if not is_actor(actor) or not isinstance(text, str):
            raise CredError(
                "bad_config", f"{entry} has a blank or invalid actor, or no token", HINT
            )
        token = clean_token(text, f"{entry}: the token", HINT, "bad_config")
        if actor in tokens or token.digest() in digests:
            repeated = "an actor" if actor in tokens else "a token"
            raise CredError(
                "bad_config", f"{entry} repeats {repeated}", "give each actor one token of its own"
            )
        tokens[actor] = token
        digests.add(token.digest())
    return tokens


def parse(text: str, where: str) -> TokensByActor:
    try:
        pairs = json.loads(text, object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", 1)
        raise CredError("bad_config", f"{where}:{line}: not valid JSON", HINT) from None
    if not isinstance(pairs, tuple):
        raise CredError("bad_config", f"{where} is not a JSON object", HINT)
    return checked(pairs, where)


def check_not_empty(tokens: object, where: object) -> None:
    """Later an empty list is a way to revoke everyone. At the start it is a mistake."""
    if not tokens:
        raise CredError("bad_config", f"{where} holds no token", HINT)


async def follow(path: Path, keep: Callable[[ActorTokens], T], health: Health) -> Reloaded[T]:
    """`keep` makes what stays in memory of each version of the file."""
    watched = watch_text(path, lambda text: keep(ActorTokens(parse(text, str(path)))))
    was_writable = False

    async def read() -> T:
        nonlocal was_writable
        is_writable = bool(files.mode_of(path) & 0o022)
        if is_writable and not was_writable:
            health.warn(
                f"other users can write to {path}, and so give themselves a token; "
                f"run: chmod go-w {shlex.quote(str(path))}"
            )
        was_writable = is_writable
        return await watched.load_finished()

    return await Reloaded.poll(read, POLL_SECONDS, "tokens", health)
