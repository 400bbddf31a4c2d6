"""A list from actor to token, in OmniGraph's format, and the following of a file that holds one."""

from __future__ import annotations

import json
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.gate.identity.base import is_actor
from omnigraph_credd.gate.reloading import POLL_SECONDS, Health, Reloaded, watch_text
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

TokensByActor = dict[str, Secret]

HINT = 'write it like {"alice": "token-1", "ci": "token-2"}'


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


async def follow(path: Path, keep: Callable[[TokensByActor], T], health: Health) -> Reloaded[T]:
    """`keep` makes what stays in memory of each version of the file."""
    watched = watch_text(path, lambda text: keep(parse(text, str(path))))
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
        return await watched.load()

    return await Reloaded.poll(read, POLL_SECONDS, "tokens", health)
