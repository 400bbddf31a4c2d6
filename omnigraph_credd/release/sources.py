"""The places that an `auth:` block can name. A broken source is an error, never a miss."""

from __future__ import annotations

from typing import Protocol

import trio

from omnigraph_credd.config.model import Source
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.release.binding import check_binding
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.stores.shelf import Shelf


class SecretSource(Protocol):
    async def read(self, source: Source, server: Server, caller: Caller) -> Secret: ...


class VariableSource:
    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        assert source.env is not None
        if value := caller.variable(source.env):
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
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        assert source.keychain is not None
        keychain, key = self._shelf.keychain, source.keychain.removeprefix(SERVICE_PREFIX)
        entry = None
        if key != source.keychain and (await self._shelf.record()).held.get(key) == "keychain":
            entry = await keychain.get(key, caller)
        if entry:
            # Pointing at another server's login does not loosen that login's binding.
            check_binding(key, entry, server)
        else:
            entry = await keychain.get_foreign(source.keychain, caller)
        if entry and entry.token:
            return Secret(entry.token)
        raise source.origin.error(
            "the keychain has no such item",
            "save it with omnigraph-cred login NAME --store keychain, or with secret-tool",
            "no_credential",
        )
