"""Removing and renaming one of the user's own servers, together with its login.

A rename copies the login, then changes the config, and only then removes the original. So wherever
the daemon is killed, the name that the config has is a name that has the login.
"""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

import trio

from omnigraph_credd.config import checkout, mentions, newer_targets
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Config, Operator
from omnigraph_credd.config.model import keyed_variables
from omnigraph_credd.config.operator_files import OperatorFiles
from omnigraph_credd.config.scalars import check_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins.config_change import ConfigChange
from omnigraph_credd.methods.binding import is_bound_to
from omnigraph_credd.methods.oauth.grants import Grants
from omnigraph_credd.stores.change import HeldKey, changing
from omnigraph_credd.stores.combined import Found, Stores
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import EraseReply


@dataclass(frozen=True, slots=True)
class ServerChanges:
    loader: Loader
    stores: Stores
    grants: Grants
    caller: Caller

    async def remove(self, name: str, log_out: Callable[[], Awaitable[EraseReply]]) -> EraseReply:
        """The logout comes first, since revoking a sign-in needs the server's settings."""
        operator = (await self.loader.load_operator(self.caller)).operator
        if name not in operator.servers.by_name and name in await self.stores.locations():
            return await log_out()
        self._check_is_ours(name, operator)
        graph_entries = set(operator.settings.graphs)

        def edit(edited: OperatorFiles) -> None:
            editors = edited.shared, edited.own
            users = {entry for editor in editors for entry in mentions.dependents(editor, name)}
            if users:
                raise CredError(
                    "usage",
                    f"'{name}' is still used by {listing(users)}, so nothing was removed",
                    "first take those out of your config, or give them another server",
                )
            for editor in editors:
                mentions.remove(editor, name, graph_entries)
            edited.operator_after()

        change = self._change(edit, operator)
        await change.check()
        reply = await log_out()
        async with change.committed_afterwards():
            await self._edit_state(lambda state: mentions.remove(state, name, graph_entries))
        return reply

    async def rename(self, old: str, new: str) -> None:
        operator = (await self.loader.load_operator(self.caller)).operator
        self._check_is_ours(old, operator)
        _check_is_free(check_name(new), old, operator)
        async with self._holding(old, new) as (source, target):
            login = await source.find_only_copy()
            await _check_has_no_login(target, new, login)

            def edit(edited: OperatorFiles) -> None:
                for editor in (edited.shared, edited.own):
                    if editor.has("servers", new):
                        problem = f"has a leftover entry for '{new}'"
                        raise editor.origin.error(problem, "remove it, or choose another name")
                    _rename_in(editor, old, new, login)
                edited.operator_after()

            await self._move(login, source, target, self._change(edit, operator))
        await self._after_rename(old, new)

    async def follow_rename(self, server: Server | None) -> bool:
        """Finish the rename of a target that `omnigraph` began. Returns whether a login moved.

        The target may as well be a copy of another, so only a login for its own endpoint moves.
        """
        if server is None or server.former_name is None:
            return False
        old, new = server.former_name, server.name
        if old not in await self.stores.locations():
            return False
        async with self._holding(old, new) as (source, target):
            login = await source.find_only_copy()
            if not login or not is_bound_to(login.entry, server):
                return False
            if await target.find() not in (None, login):
                return False

            def edit(edited: OperatorFiles) -> None:
                _rename_in(edited.own, old, new, login)
                edited.operator_after()

            change = ConfigChange(self.loader, self.caller, edit, with_omnigraph=False)
            await self._move(login, source, target, change)
        await self._after_rename(old, new)
        return True

    @contextlib.asynccontextmanager
    async def _holding(self, old: str, new: str) -> AsyncIterator[tuple[HeldKey, HeldKey]]:
        await self.grants.settle(self.caller)
        async with contextlib.AsyncExitStack() as stack:
            held = {
                name: await stack.enter_async_context(changing(self.stores, name, self.caller))
                for name in sorted((old, new))  # In one order, so that two renames cannot deadlock.
            }
            # From here on, a new refresh waits for the lock before it spends anything.
            if self.grants.is_busy_with(old):
                raise CredError("unavailable", f"'{old}' is being refreshed", "try again")
            yield held[old], held[new]

    async def _move(
        self, login: Found | None, source: HeldKey, target: HeldKey, change: ConfigChange
    ) -> None:
        async with change.committed_afterwards():
            if login:
                await target.save(login.entry, login.store)
        if login:
            await source.remove_if_still(login)

    async def _after_rename(self, old: str, new: str) -> None:
        self.grants.drop(old)
        await self._edit_state(lambda state: mentions.rename(state, old, new))
        self._warn_of_variables(old, new)

    def _check_is_ours(self, name: str, operator: Operator) -> None:
        operator.refuse_foreign(name)
        if name not in operator.servers.by_name:
            # The name is not repeated: a token pasted in the wrong place would land in logs.
            yours = listing(operator.servers.by_name)
            message = f"none of your servers has that name (yours: {yours})"
            raise CredError("unknown_server", message, "see: omnigraph-cred server list")
        self.caller.noted["server"] = name
        if name in operator.targets.with_own_token:
            raise CredError(
                "usage",
                f"omnigraph keeps the token of '{name}' itself, and would lose track of it",
                "change that target with omnigraph, or by hand in config.yaml",
            )

    def _change(self, edit: Callable[[OperatorFiles], None], operator: Operator) -> ConfigChange:
        return ConfigChange(self.loader, self.caller, edit, operator.layer.targets is not None)

    async def _edit_state(self, edit: Callable[[Editor], None]) -> None:
        """What `use` has saved. It is easily chosen again, so a failure is only a warning."""
        path = self.loader.state_path

        def rewrite() -> None:
            state = Editor(files.text_or_empty(path), Origin("state", path))
            edit(state)
            if state.changed and state.get("defaults"):
                files.write(path, state.text().encode())
            elif state.changed:
                files.remove(path)

        try:
            await trio.to_thread.run_sync(rewrite)
        except CredError as error:
            self.caller.warn(f"choose your default again with `use`: {error.message}")

    def _warn_of_variables(self, old: str, new: str) -> None:
        caller = self.caller
        for before, now in zip(keyed_variables(old), keyed_variables(new), strict=True):
            if before != now and caller.variable(before):
                caller.warn(f"{before} is set, but this server's variable is now {now}")
            if before != now and caller.variable(now):
                caller.warn(f"{now} is set, and from now on goes to this server")
        if caller.variable("OMNIGRAPH_SERVER") == old:
            caller.warn(f"OMNIGRAPH_SERVER still says '{old}'")


def _rename_in(editor: Editor, old: str, new: str, login: Found | None) -> None:
    if login and login.store == "keychain":
        for key in list(mentions.keychain_sources(editor, SERVICE_PREFIX + old)):
            editor.set(key, SERVICE_PREFIX + new)
    mentions.rename(editor, old, new)


def _check_is_free(new: str, old: str, operator: Operator) -> None:
    if new in operator.servers.by_name or new in operator.targets.foreign:
        hint = f"choose another name, or first run: omnigraph-cred server remove {shlex.quote(new)}"
        raise CredError("usage", f"there is already a server '{new}'", hint)
    if old in operator.targets.servers and not newer_targets.is_target_name(new):
        hint = "start it with a letter, and use only letters, digits and _ . -"
        raise CredError("usage", f"omnigraph would refuse the name '{new}'", hint)


async def _check_has_no_login(held: HeldKey, name: str, moving: Found | None) -> None:
    """A copy of the one that is moving was left by a rename that was cut short."""
    there = await held.find()
    if there and there != moving:
        hint = f"choose another name, or first run: omnigraph-cred logout {shlex.quote(name)}"
        raise CredError("usage", f"a token is already stored under '{name}'", hint)


def warn_if_project_mentions(name: str, config: Config, caller: Caller) -> None:
    """The project file is everyone's who has the checkout, so it is never edited."""
    for node in config.tree.walk():
        is_mention = node.value == name and node.origin.key[-1:] == ("server",)
        is_graph_there = isinstance(node.value, str) and node.value.startswith(f"{name}/")
        is_in_project = not checkout.is_trusted(node.origin)
        if is_in_project and (is_mention or (is_graph_there and "graph" in node.origin.key[-1])):
            caller.warn(node.origin.say(f"this still names '{name}'"))
