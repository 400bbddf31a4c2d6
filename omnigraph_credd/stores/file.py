"""The `file` store: `<home>/credentials`, plain INI that stock reads and writes too."""

from __future__ import annotations

from pathlib import Path

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.ini import BadLine, Ini
from omnigraph_credd.wire.errors import CredError

_DAMAGED = "damaged_store"
_ATTEMPTS = 20


class FileStore:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = Watched(
            path, lambda data: self._parse(data).entries, private=True, code=_DAMAGED
        )
        self._writing = trio.Lock()

    async def get(self, key: str, caller: Caller) -> Entry | None:
        return (await self._file.load()).get(key)

    async def keys(self) -> list[str]:
        return list(await self._file.load())

    async def put(self, key: str, entry: Entry, caller: Caller) -> None:
        async with self._writing:
            await trio.to_thread.run_sync(self._rewrite, key, entry)

    async def delete(self, key: str, caller: Caller) -> None:
        if await self.get(key, caller):
            async with self._writing:
                await trio.to_thread.run_sync(self._rewrite, key, None)

    def forget(self) -> None:
        self._file.forget()

    def _parse(self, data: bytes | None) -> Ini:
        try:
            return Ini(files.decode(self.path, data or b"", _DAMAGED))
        except BadLine as problem:
            raise CredError(
                _DAMAGED,
                f"{self.path}:{problem.line}: {problem}",
                "correct or remove that line; the file has not been changed",
            ) from None

    def _read(self) -> bytes | None:
        return files.read(self.path, private=True, code=_DAMAGED)

    def _rewrite(self, key: str, entry: Entry | None) -> None:
        # Stock takes no lock. Looking again after the slow fsync leaves it only the instant
        # before the rename in which to make a write that we would miss.
        for _ in range(_ATTEMPTS):
            before = self._read()
            draft = files.Draft(self.path, self._parse(before).with_entry(key, entry).encode())
            try:
                if self._read() == before:
                    return draft.commit()
            finally:
                draft.discard()
        raise CredError(
            "unavailable", f"another program keeps changing {self.path}", "try again when it stops"
        )
