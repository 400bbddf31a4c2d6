"""Which lists a gate has, and who is on them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.loader import PROJECT_VARIABLE, Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import ServeAuth
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.conventions.variables import GATE_TOKENS_FILE
from omnigraph_credd.gate.admin.list_files import EditedList, NameFile, TokenFile
from omnigraph_credd.gate.identity import static
from omnigraph_credd.gate.identity.actor_list import DenyList
from omnigraph_credd.gate.identity.token_list import ActorTokens
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    ActorRow,
    ActorsListReply,
    ActorsRequest,
    ListFile,
    Reply,
)


class ListPaths(NamedTuple):
    """No link is left in any, so two that name one file are equal."""

    tokens: Path | None
    actor_tokens: Path | None
    deny_list: Path | None
    allowlists: dict[str, Path]
    """By the prefix of their issuer's actors."""
    has_tokens_elsewhere: bool
    """Whether the static tokens are in a variable, or at AWS."""


class Roster:
    def __init__(self, auth: ServeAuth, paths: ListPaths, *, may_create_tokens: bool) -> None:
        """Blocks."""
        self.auth = auth
        self.prefixes = auth.actor_prefixes
        tokens, actor_tokens = paths.tokens, paths.actor_tokens
        self.tokens = TokenFile(tokens, may_be_missing=may_create_tokens) if tokens else None
        self.actor_tokens = self.tokens
        if actor_tokens != tokens:
            self.actor_tokens = TokenFile(actor_tokens) if actor_tokens else None
        self._has_tokens_elsewhere = paths.has_tokens_elsewhere
        self.deny_list = NameFile(paths.deny_list) if paths.deny_list else None
        by_path = {path: NameFile(path) for path in paths.allowlists.values()}
        self.allowlists = {prefix: by_path[path] for prefix, path in paths.allowlists.items()}

    @property
    def token_files(self) -> list[TokenFile]:
        return list(dict.fromkeys(filter(None, (self.actor_tokens, self.tokens))))

    @property
    def lacks_static_tokens(self) -> bool:
        """Whether the gate may have a file of them that we were not told of."""
        return self.auth.takes_static_tokens and not (self.tokens or self._has_tokens_elsewhere)

    def has_prefix(self, actor: str) -> bool:
        """Whether the name shows that this is a person, who signs in at an issuer."""
        return any(prefix and actor.startswith(prefix) for prefix in self.prefixes)

    def could_get_in_as(self, unprefixed: str) -> bool:
        """As far as these lists show, and if the deny list were not in the way."""
        callers = [actor.casefold() for actor in self.tokens.actors] if self.tokens else []
        return "" in self.prefixes or self._has_tokens_elsewhere or unprefixed.casefold() in callers

    @property
    def lists(self) -> list[EditedList]:
        """In the order in which someone is let in. The last is the one that can undo the others."""
        return [*self.token_files, *self.allowlists.values(), *filter(None, [self.deny_list])]

    def described(self, now: float) -> ActorsListReply:
        """Blocks."""
        callers = set(self.tokens.actors if self.tokens else ())
        upstreams = set(self.actor_tokens.actors if self.actor_tokens else ())
        allowed = {actor for each in self.allowlists.values() for actor in each.listed.actors}
        known = callers | upstreams | allowed
        denied = DenyList(self.deny_list.listed, self.prefixes) if self.deny_list else ()
        known |= self.deny_list.listed.actors if self.deny_list else set()
        overlaps = sorted(each for file in self.token_files for each in file.overlaps)
        until = {each.actor: timestamp(each.until) for each in overlaps if each.until > now}
        rows: list[ActorRow] = [
            {
                "actor": actor,
                "has_token": actor in callers,
                "earlier_token_until": until.get(actor),
                "has_upstream_token": actor in upstreams,
                "is_allowlisted": actor in allowed,
                "is_denied": actor in denied,
            }
            for actor in sorted(known)
        ]
        return {"actors": rows, "lists": list(self._files())}

    def _files(self) -> Iterator[ListFile]:
        for kind, file in (("tokens", self.tokens), ("actor_tokens", self.actor_tokens)):
            if file:
                digest = ActorTokens(file.entries).digest
                yield {"kind": kind, "file": str(file.path), "digest": digest}
        named = [("allowlist", each) for each in self.allowlists.values()]
        for kind, names in (*named, ("deny_list", self.deny_list)):
            if names:
                yield {"kind": kind, "file": str(names.path), "digest": names.listed.digest}


@contextlib.asynccontextmanager
async def opened(
    request: ActorsRequest[Reply],
    loader: Loader,
    caller: Caller,
    *,
    may_create_tokens: bool = False,
) -> AsyncIterator[Roster]:
    """No other `actors` command reads these lists until the block ends."""
    config = await loader.load_for(caller, request.config, with_project=request.project)
    paths = _paths(request, config, caller)
    if not (request.config or caller.variable(PROJECT_VARIABLE)):
        _confine(config, loader.home)
    all_paths = [paths.tokens, paths.actor_tokens, paths.deny_list, *paths.allowlists.values()]
    if not any(all_paths):
        raise CredError(
            "usage",
            "there is no list of actors here",
            "give the gate's --config, --tokens or --actor-tokens",
        )
    async with contextlib.AsyncExitStack() as stack:
        for folder in sorted({path.parent for path in all_paths if path and path.parent.is_dir()}):
            await stack.enter_async_context(files.locked(folder))
        auth = config.settings.serve.auth
        yield await trio.to_thread.run_sync(
            lambda: Roster(auth, paths, may_create_tokens=may_create_tokens)
        )


def _paths(request: ActorsRequest[Reply], config: Config, caller: Caller) -> ListPaths:
    def real(path: Path) -> Path:
        return Path(os.path.realpath(path))

    auth, tokens = config.settings.serve.auth, request.tokens
    source = next(iter(caller.variables(*static.SOURCES)), None)
    if source and not tokens:
        if source == GATE_TOKENS_FILE:
            tokens = caller.variable(source)
        else:
            caller.warn(f"the static tokens come from {source}, which only you can change")
    return ListPaths(
        has_tokens_elsewhere=bool(source and not tokens),
        tokens=real(caller.path(tokens)) if tokens else None,
        actor_tokens=real(caller.path(request.actor_tokens)) if request.actor_tokens else None,
        deny_list=auth.denied_actors_path and real(auth.denied_actors_path),
        allowlists={
            issuer.actor_prefix: real(issuer.allowed_actors_path)
            for issuer in auth.issuers_in_use
            if issuer.allowed_actors_path
        },
    )


def _confine(config: Config, home: Path) -> None:
    """A project file that was only found must not have a file of the user's shown or changed."""
    block = config.tree.find("serve", "auth")
    for node in block.walk() if block else ():
        if isinstance(node.value, Path) and node.origin.key[-1].endswith("_actors_path"):
            try:
                checkout.confine(node.value, node.origin, home)
            except CredError as error:
                hint = "if you trust this file, name it with --config"
                raise CredError(error.code, error.message, hint) from None
