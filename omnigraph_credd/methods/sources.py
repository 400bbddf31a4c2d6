"""The places that an `auth:` block can name. A broken source is an error, never a miss."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import trio

from omnigraph_credd.config.auth import Source
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.methods.binding import check_binding
from omnigraph_credd.methods.command import CommandSource
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.wire.errors import CredError


class Sources:
    def __init__(self, stores: Stores, clock: Clock) -> None:
        self._stores = stores
        self.commands = CommandSource(clock)

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        if source.env is not None:
            return _from_variable(source.env, source.origin, caller)
        if source.file is not None:
            return await _from_file(source.file)
        if source.keychain is not None:
            return await self._from_keychain(source.keychain, source.origin, server, caller)
        return await self.commands.read(source, caller)

    async def token(self, source: Source, server: Server, caller: Caller) -> Secret:
        """As `read`, for a secret that has to fit a header."""
        text = await self.read(source, server, caller)
        what = source.origin.say(f"the token from this {source.kind}")
        try:
            return clean_token(text, what, "check the source", "unavailable")
        except CredError:
            self.discard([source])
            raise

    def discard(self, sources: Iterable[Source]) -> None:
        """What they gave has turned out to be no good, and must not be given again."""
        for source in sources:
            self.commands.discard(source)

    def ask_for_variables(self, sources: Iterable[Source], caller: Caller) -> None:
        """For work that cannot start over, as a request does when it lacks a variable."""
        for source in sources:
            if source.command:
                self.commands.prepare(source, caller)
            elif source.env:
                caller.need(source.env)

    async def _from_keychain(
        self, service: str, origin: Origin, server: Server, caller: Caller
    ) -> Secret:
        keychain, key = self._stores.keychain, service.removeprefix(SERVICE_PREFIX)
        entry = None
        if key != service and (await self._stores.record()).held.get(key) == "keychain":
            entry = await keychain.get(key, caller)
        if entry:
            # Pointing at another server's login does not loosen that login's binding.
            check_binding(key, entry, server)
        else:
            entry = await keychain.get_foreign(service, caller)
        if entry and entry.token:
            return entry.token
        hint = "save it with omnigraph-cred login NAME --store keychain, or with secret-tool"
        raise origin.error("the keychain has no such item", hint, "no_credential")


def _from_variable(name: str, origin: Origin, caller: Caller) -> Secret:
    value = caller.variable(name)
    if value is None:
        raise origin.error(f"{name} is not set", f"set {name}", "no_credential")
    return Secret(value)


async def _from_file(path: Path) -> Secret:
    """It is read afresh each time, so a rotated file or link is followed."""
    return Secret(
        await trio.to_thread.run_sync(files.read_text, path, "unavailable", abandon_on_cancel=True)
    )
