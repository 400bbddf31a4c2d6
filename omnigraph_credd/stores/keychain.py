"""The `keychain` store. keyring runs in a child process, under a deadline, behind a short cache."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import trio

from omnigraph_credd.conventions.shared_attempt import Shared
from omnigraph_credd.conventions.variables import session_bus
from omnigraph_credd.host.caller import Caller, Notices
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.library_process import LibraryProcess
from omnigraph_credd.stores import keychain_item
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.keychains import installed
from omnigraph_credd.stores.keychains.base import (
    ACCOUNT_PREFIX,
    Action,
    KeychainAnswer,
    KeychainQuestion,
)
from omnigraph_credd.wire import DIALOG_SECONDS
from omnigraph_credd.wire.errors import CredError

SERVICE_PREFIX = "omnigraph:"
CACHE_SECONDS = 60
# Leaves the client time to start, and the daemon too, within the five seconds that we promise.
_DEADLINE = 4
_BUSES_KEPT = 4
_WAITING = "Waiting for the keychain: answer its dialog on your desktop."


def account_for(home: Path) -> str:
    """Tells homes apart, so that a scratch home never touches real items.

    The inode tells a new home from one that was moved away from the same path.
    """
    identity = os.fsencode(f"{os.path.realpath(home)}\0{home.stat().st_ino}")
    return ACCOUNT_PREFIX + hashlib.sha256(identity).hexdigest()[:16]


class KeychainStore:
    path = None

    def __init__(self, account: str, clock: Clock) -> None:
        self.account = account
        self._clock = clock
        self._worker: LibraryProcess[KeychainQuestion, KeychainAnswer] = LibraryProcess(
            f"{__name__}_worker", "the keychain"
        )
        self._cache: dict[tuple[str, bool], tuple[float, Entry]] = {}
        self._reads: Shared[KeychainAnswer] = Shared()
        self._changes = 0
        self._last_call = 0.0
        self._open_dialogs = 0
        self._waiting: list[Notices] = []
        self._has_approval = False
        """A keychain may remember a person's yes for as long as the child's connection lasts."""
        own_bus = session_bus(os.environ.get)
        self._buses = [own_bus] if own_bus else []

    async def check_reachable(self, caller: Caller) -> None:
        await self._call(caller, {"action": "probe"})

    async def get(self, key: str, caller: Caller) -> Entry | None:
        return await self._read(SERVICE_PREFIX + key, caller, foreign=False)

    async def get_foreign(self, service: str, caller: Caller) -> Entry | None:
        """A bare token that another tool saved. Items of other homes are passed over."""
        return await self._read(service, caller, foreign=True)

    async def put(self, key: str, entry: Entry, caller: Caller) -> None:
        value = keychain_item.encode(entry)
        await self._change(
            caller, {"action": "set", "service": SERVICE_PREFIX + key, "value": value}
        )

    async def check_can_put(self, key: str, caller: Caller) -> None:
        await self._call(caller, {"action": "check_can_set", "service": SERVICE_PREFIX + key})

    async def delete(self, key: str, caller: Caller) -> None:
        await self._change(caller, {"action": "delete", "service": SERVICE_PREFIX + key})

    def forget(self) -> None:
        self._cache.clear()
        self._changes += 1
        self._last_call = -CACHE_SECONDS
        self._has_approval = False
        self._worker.retire()  # No yes outlasts `lock`.

    @property
    def knows_a_bus(self) -> bool:
        return bool(self._buses)

    async def is_present(self, caller: Caller) -> bool:
        """Whether the machine has a keychain. One that is locked or failing raises."""
        return (await self._ask(caller, {"action": "probe"}))["present"]

    async def tidy(self) -> None:
        """Drop what has outstayed the cache, and the child once it is idle."""
        now = self._clock.elapsed()
        self._cache = {key: hit for key, hit in self._cache.items() if now < hit[0]}
        if now - self._last_call >= CACHE_SECONDS and not self._has_approval:
            await self._worker.close()

    async def _read(self, service: str, caller: Caller, *, foreign: bool) -> Entry | None:
        now = self._clock.elapsed()
        hit = self._cache.get((service, foreign))
        if hit and now < hit[0]:
            return hit[1]
        changes = self._changes
        request: Action = {"action": "find" if foreign else "get", "service": service}
        # Nobody joins a read that began before a change, or that may be waiting for a dialog.
        same = service, foreign, changes, session_bus(caller.variable), caller.sees_dialogs
        with self._told_of_dialogs(caller):
            value = (await self._reads.run(same, lambda: self._call(caller, request)))["value"]
        if value is None:
            return None
        entry = Entry.of({"token": value}) if foreign else keychain_item.decode(service, value)
        if not foreign and keychain_item.is_at_risk(value):
            await self._rewrite(service, value, entry, caller)
        if changes == self._changes and not caller.epoch.is_over:
            self._cache[service, foreign] = now + CACHE_SECONDS, entry
        return entry

    async def _rewrite(self, service: str, old: str, entry: Entry, caller: Caller) -> None:
        """Into the present form, before its keychain alters it any more. The entry is the same."""
        new = keychain_item.encode(entry)
        request: Action = {"action": "set", "service": service, "value": new, "only_over": old}
        with contextlib.suppress(CredError):
            await self._call(replace(caller, interactive=False), request)

    async def _change(self, caller: Caller, request: Action) -> None:
        try:
            await self._call(caller, request)
        finally:
            # Even a call that timed out may have taken effect.
            self._cache.pop((request["service"], False), None)
            self._changes += 1

    async def _call(self, caller: Caller, request: Action) -> KeychainAnswer:
        reply = await self._ask(caller, request)
        if not reply["present"]:
            raise unreachable()
        return reply

    async def _ask(self, caller: Caller, request: Action) -> KeychainAnswer:
        # A caller with no bus of its own, such as cron, borrows a recent caller's or the daemon's.
        bus = session_bus(caller.variable)
        if bus:
            self._buses = [bus, *(other for other in self._buses if other != bus)][:_BUSES_KEPT]
        question: KeychainQuestion = {
            **request,
            "account": self.account,
            "buses": self._buses,
            "backend": caller.variable("PYTHON_KEYRING_BACKEND"),
            "prompt": False,
        }
        # Starting the child to learn that there is no keychain would be most of a login's time.
        if not self._buses:
            has_others = await trio.to_thread.run_sync(installed.has_others, question)
            if not has_others:
                return {"present": False, "value": None}
        with self._told_of_dialogs(caller):
            try:
                return await self._within(_DEADLINE, question)
            except CredError as error:
                if error.code != "locked" or not caller.sees_dialogs:
                    raise
            return await self._ask_with_dialog(caller, question)

    @contextlib.contextmanager
    def _told_of_dialogs(self, caller: Caller) -> Iterator[None]:
        """The child does one thing at a time, so a dialog for one caller holds up all."""
        # Any other caller soon gets an error that tells of the dialog.
        notices = caller.notices if caller.may_unlock and caller.is_on_desktop else Notices()
        if self._open_dialogs:
            notices.tell(_WAITING)
        self._waiting.append(notices)
        try:
            yield
        finally:
            self._waiting.remove(notices)

    async def _ask_with_dialog(self, caller: Caller, question: KeychainQuestion) -> KeychainAnswer:
        for waiting in self._waiting:
            waiting.tell(_WAITING)
        self._open_dialogs += 1
        try:
            answer = await self._within(DIALOG_SECONDS, {**question, "prompt": True})
        except CredError:
            # KeePassXC would remember a no as well, and never ask again.
            self._worker.retire()
            self._has_approval = False
            raise
        finally:
            self._open_dialogs -= 1
        self._has_approval = not caller.epoch.is_over
        return answer

    async def _within(self, seconds: float, question: KeychainQuestion) -> KeychainAnswer:
        self._last_call = self._clock.elapsed()
        answer = await self._worker.call(question, seconds)
        if answer is not None:
            return answer
        if self._open_dialogs:
            raise CredError(
                "locked",
                "the keychain's dialog has not been answered",
                "answer it on the desktop, and try again",
            )
        raise CredError(
            "unavailable",
            f"the keychain did not answer within {seconds} s",
            "restart the keychain's service, or log in to the desktop again",
        )


def unreachable() -> CredError:
    return CredError(
        "unavailable",
        "no keychain can be reached from this session",
        "run this in your desktop session, with PYTHON_KEYRING_BACKEND unset; with no desktop, "
        "use a vault: omnigraph-cred vault init",
    )
