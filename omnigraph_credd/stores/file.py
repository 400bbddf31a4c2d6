"""The `file` store: `<home>/credentials`, plain INI that `omnigraph` reads and writes too."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.last_good import LastGood
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.stores import ini, slips
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError

_DAMAGED = "damaged_store"
_ATTEMPTS = 20

_Condition = Callable[[Entry | None], bool]


class _Content(NamedTuple):
    data: bytes
    entries: dict[str, Entry]


class FileStore:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = Watched(path, self._parse, private=True, code=_DAMAGED)
        self._last_good: LastGood[_Content] = LastGood(self._new_slip)
        self._writing = trio.Lock()

    async def check_reachable(self, caller: Caller) -> None:
        await self.keys()

    async def get(self, key: str, caller: Caller) -> Entry | None:
        content = await self._content_for(caller)
        slip = self._slip_at(content, key)
        if slip:
            caller.warn(slip.message)
        return content.entries.get(key)

    async def _content_for(self, caller: Caller) -> _Content:
        return await self._last_good.unless_loaded(lambda: self._file.load_for(caller), caller)

    async def note_last_good(self, caller: Caller) -> None:
        await self._content_for(caller)

    @property
    def has_last_good(self) -> bool:
        return self._last_good.value is not None

    def _new_slip(self, content: _Content, good: _Content) -> CredError | None:
        """One that spoils a login that was sound in the last good version."""
        for key, earlier in good.entries.items():
            entry = content.entries.get(key)
            if entry is earlier or entry == earlier:
                continue
            slip = self._slip_at(content, key)
            if slip and not self._slip_at(good, key):
                return slip
        return None

    def _slip_at(self, content: _Content, key: str) -> CredError | None:
        entry = content.entries.get(key)
        if entry is None:
            return self._mistyped_token(content, key)
        spoiled = slips.spoiled_value(key, entry.reveal())
        if spoiled is None:
            return None
        line = ini.line_of(self._decode(content.data), key, spoiled.field)
        place = f"{self.path}:{line}" if line else self.path
        return CredError(_DAMAGED, f"{place}: {spoiled.problem}")

    def _mistyped_token(self, content: _Content, key: str) -> CredError | None:
        if f"[{key}]".encode(errors="replace") not in content.data:
            return None
        line = ini.line_of_mistyped_token(self._decode(content.data), key)
        message = f"{self.path}:{line}: this key is unknown, and may be a slip for 'token'"
        return CredError(_DAMAGED, message) if line else None

    def drop_from_last_good(self, key: str) -> None:
        """A logout counts for a running gate even if the file is too damaged to be changed."""
        self._change_last_good(key, None)

    def _change_last_good(self, key: str, new: Entry | None) -> None:
        """Only that key changes, since the rest of the file may have a slip by now."""
        good = self._last_good.value
        if good is not None:
            entries = {name: entry for name, entry in good.entries.items() if name != key}
            good = _Content(b"", entries | {key: new} if new else entries)
        self._last_good.set(good)

    async def keys(self) -> list[str]:
        return list((await self._file.load()).entries)

    async def put(self, key: str, entry: Entry, caller: Caller) -> None:
        await self._change(key, entry, lambda _: True)

    async def check_can_put(self, key: str, caller: Caller) -> None:
        await self.keys()
        async with self._writing:
            await trio.to_thread.run_sync(files.check_can_write, self.path)

    async def delete(self, key: str, caller: Caller) -> None:
        if await self.get(key, caller):
            await self._change(key, None, lambda _: True)

    async def replace(self, key: str, seen: Entry | None, new: Entry | None) -> bool:
        """Change a key only if it still is as it was `seen`. None stands for no entry.

        `omnigraph` writes this file too, and a token that it has just put there must not be lost.
        """
        if seen is None and new is None:
            return key not in (await self._file.load()).entries
        return await self._change(key, new, lambda current: current == seen)

    def forget(self) -> None:
        self._file.forget()
        self._last_good.set(None)

    def _decode(self, data: bytes | None) -> str:
        return files.decode(self.path, data or b"", _DAMAGED)

    def _parse(self, data: bytes | None) -> _Content:
        try:
            return _Content(data or b"", ini.entries_in(self._decode(data)))
        except ini.BadLine as problem:
            raise CredError(
                _DAMAGED,
                f"{self.path}:{problem.line}: {problem}",
                "correct or remove that line; the file has not been changed",
            ) from None

    def _read(self) -> bytes | None:
        return files.read(self.path, private=True, code=_DAMAGED)

    async def _change(self, key: str, new: Entry | None, may_replace: _Condition) -> bool:
        times_forgotten = self._file.times_forgotten
        async with self._writing:
            written = await trio.to_thread.run_sync(self._rewrite, key, new, may_replace)
            if written and times_forgotten == self._file.times_forgotten:
                self._file.expect(written.data, written)
                self._change_last_good(key, written.entries.get(key))
        return written is not None

    def _edited(self, before: _Content, key: str, new: Entry | None) -> _Content:
        try:
            text = ini.with_entry(self._decode(before.data), key, new)
        except ini.BadValue as problem:
            raise CredError(
                "bad_request",
                f"{self.path} cannot hold this credential: {problem}",
                "correct that value, and log in again; nothing was changed",
            ) from None
        # Only this section has changed, so only this section is parsed again.
        entries = dict(before.entries)
        entries.pop(key, None)
        entries.update(ini.entries_in(ini.with_entry("", key, new)))
        return _Content(text.encode(), entries)

    def _rewrite(self, key: str, new: Entry | None, may_replace: _Condition) -> _Content | None:
        """What was written, or None if the key may not be replaced."""
        # `omnigraph` takes no lock. Looking again after the slow fsync leaves it only the instant
        # before the rename in which to make a write that we would miss.
        files.wait_for_writer(self.path)
        for _ in range(_ATTEMPTS):
            before = self._read()
            found = self._file.result_for(before)
            if not may_replace(found.entries.get(key)):
                return None
            content = self._edited(found, key, new)
            with files.Draft(self.path, content.data) as draft:
                if self._read() == before:
                    draft.commit()
                    return content
        raise CredError(
            "unavailable", f"another program keeps changing {self.path}", "try again when it stops"
        )
