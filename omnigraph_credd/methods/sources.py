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
from omnigraph_credd.host.last_good import LastGood
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.methods.binding import check_binding
from omnigraph_credd.methods.command import CommandSource
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.wire.errors import CredError

# A file's secret leaves our memory this long after a running program has last wanted it.
_FOLLOWED_SECONDS = 60


class _FollowedFile:
    def __init__(self, path: Path, code: str) -> None:
        self._file = Watched(path, lambda data: data, code=code)
        self._last_good: LastGood[bytes | None] = LastGood()
        self.used_at = 0.0

    async def read(self, caller: Caller) -> bytes | None:
        return await self._last_good.unless_loaded(lambda: self._file.load_for(caller), caller)


class Sources:
    def __init__(self, stores: Stores, clock: Clock) -> None:
        self._stores = stores
        self._clock = clock
        self.commands = CommandSource(clock)
        self._followed: dict[Path, _FollowedFile] = {}

    async def read(self, source: Source, server: Server, caller: Caller) -> Secret:
        if source.env is not None:
            return _from_variable(source.env, source.origin, caller)
        if source.file is not None:
            return await self._from_file(source.file, caller)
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

    def tidy(self) -> None:
        self.commands.tidy()
        since = self._clock.elapsed() - _FOLLOWED_SECONDS
        self._followed = {
            path: file for path, file in self._followed.items() if file.used_at > since
        }

    def forget(self) -> None:
        self.commands.forget()
        self._followed.clear()

    async def file_content(self, path: Path, caller: Caller, code: str) -> bytes | None:
        """A rotated file or link is followed. Only for a running program is anything kept."""
        if caller.file_use is None:
            return await trio.to_thread.run_sync(
                lambda: files.read(path, code=code), abandon_on_cancel=True
            )
        if path not in self._followed:
            self._followed[path] = _FollowedFile(path, code)
        self._followed[path].used_at = self._clock.elapsed()
        return await self._followed[path].read(caller)

    async def _from_file(self, path: Path, caller: Caller) -> Secret:
        code = "unavailable"
        data = files.require(path, await self.file_content(path, caller, code), code)
        return Secret(files.decode(path, data, code))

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
