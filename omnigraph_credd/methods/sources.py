"""The places that an `auth:` block can name. A broken source is an error, never a miss."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import trio

from omnigraph_credd.config.auth import Source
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


class SecretSource(Protocol):
    async def read(self, source: Source, server: Server, caller: Caller) -> Secret: ...


class VariableSource:
    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        assert source.env is not None
        value = caller.variable(source.env)
        if value:
            return Secret(value)
        raise source.origin.error(f"{source.env} is not set", f"set {source.env}", "no_credential")


class FileSource:
    """Read afresh each time, so a rotated file or link is followed."""

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        assert source.file is not None
        text = await trio.to_thread.run_sync(
            files.read_text, source.file, "unavailable", abandon_on_cancel=True
        )
        return Secret(text)


class KeychainSource:
    def __init__(self, stores: Stores) -> None:
        self._stores = stores

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        assert source.keychain is not None
        keychain, key = self._stores.keychain, source.keychain.removeprefix(SERVICE_PREFIX)
        entry = None
        if key != source.keychain and (await self._stores.record()).held.get(key) == "keychain":
            entry = await keychain.get(key, caller)
        if entry:
            # Pointing at another server's login does not loosen that login's binding.
            check_binding(key, entry, server)
        else:
            entry = await keychain.get_foreign(source.keychain, caller)
        if entry and entry.token:
            return entry.token
        raise source.origin.error(
            "the keychain has no such item",
            "save it with omnigraph-cred login NAME --store keychain, or with secret-tool",
            "no_credential",
        )


class Sources:
    """Reads a source of any kind."""

    def __init__(self, stores: Stores, clock: Clock) -> None:
        self.commands = CommandSource(clock)
        self._by_kind: dict[str, SecretSource] = {
            "env": VariableSource(),
            "file": FileSource(),
            "command": self.commands,
            "keychain": KeychainSource(stores),
        }

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        return await self._by_kind[source.kind].read(source, server, caller)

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
                caller.environment()
            elif source.env:
                caller.need(source.env)
