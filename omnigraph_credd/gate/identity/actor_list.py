"""An allowlist or a deny list: one actor on each line, and comments."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from omnigraph_credd.gate.identity.base import digest_of, mistyped_actors
from omnigraph_credd.gate.reloading import Health, Reloaded


class ActorList(NamedTuple):
    actors: frozenset[str]
    digest: str

    @classmethod
    def parse(cls, text: str) -> ActorList:
        return cls(frozenset(filter(None, map(actor_on, text.splitlines()))), digest_of(text))


class DenyList:
    """A slip here would leave someone in. So case does not count, and a prefix is optional."""

    def __init__(self, listed: ActorList, prefixes: Iterable[str]) -> None:
        self.digest = listed.digest
        prefixes = list(prefixes)
        self._denied = {each for name in listed.actors for each in denied_by(name, prefixes)}

    def __contains__(self, actor: str) -> bool:
        return actor.casefold() in self._denied


def denied_by(entry: str, prefixes: Iterable[str]) -> set[str]:
    """The actors, case-folded, that one line of a deny list shuts out."""
    return {f"{prefix}{entry}".casefold() for prefix in ("", *prefixes)}


def actor_on(line: str) -> str:
    """A `#` inside a word starts no comment: Entra ID has one in the name of every guest."""
    return re.sub(r"(^|\s)#.*", "", line).strip()


async def follow_allowlist(path: Path, health: Health) -> Reloaded[ActorList]:
    def read(text: str) -> ActorList:
        listed = ActorList.parse(text)
        for slip in mistyped_actors(listed.actors):
            health.warn(f"{path}: {slip}")
        return listed

    return await Reloaded.file(path, read, "allowlist", health)


async def follow_deny_list(path: Path, prefixes: list[str], health: Health) -> Reloaded[DenyList]:
    def read(text: str) -> DenyList:
        listed = ActorList.parse(text)
        for slip in mistyped_actors(listed.actors, effect="is not shut out"):
            health.warn(f"{path}: {slip}")
        return DenyList(listed, prefixes)

    return await Reloaded.file(path, read, "deny_list", health)
