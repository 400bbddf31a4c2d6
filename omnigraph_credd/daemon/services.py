"""The daemon's long-lived parts, wired together."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from pathlib import Path

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.conventions.releases import CONTRACT_SECONDS
from omnigraph_credd.conventions.variables import session_bus
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.daemon.audit import AuditLog
from omnigraph_credd.daemon.upgrade import Install, InUse
from omnigraph_credd.gate.admission import Admission
from omnigraph_credd.gate.shared import SharedGate
from omnigraph_credd.git.credentials import GitCredentials
from omnigraph_credd.host.caller import Caller, Epoch
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.leases.branches import BranchRecords
from omnigraph_credd.leases.lease import GrantedLease, LeaseTable
from omnigraph_credd.logins import logout
from omnigraph_credd.logins.unlocking import VaultDialog
from omnigraph_credd.methods.oauth.grants import Grants
from omnigraph_credd.methods.oauth.jobs import Jobs
from omnigraph_credd.methods.oauth.method import OAuthMethod
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import EraseReply

_MAX_CONTRACTS = 256


class Services:
    def __init__(
        self,
        home: Path,
        socket: Path,
        clock: Clock,
        nursery: trio.Nursery,
        passphrase_file: Path | None = None,
        install: Install | None = None,
    ) -> None:
        self.install = install or Install()
        self.requests_running = 0
        self.in_use = InUse()
        self.home = home
        self.socket = socket
        self.clock = clock
        self.nursery = nursery
        self.started_at = clock.wall()
        self.epoch = Epoch()
        self.stopping = trio.Event()
        self.audit = AuditLog(home / "state" / "audit.log", clock)
        self.stores = Stores(home, clock, passphrase_file)
        self.loader = Loader(home, self.stores.locations)
        self.vault_dialog = VaultDialog(self.stores.vault)
        self.sources = Sources(self.stores, clock)
        self.grants = Grants(self.stores, self.sources, clock, nursery)
        self.jobs = Jobs(self.sources, clock)
        oauth = OAuthMethod(self.grants, self.jobs, self.stores, self.sources)
        self.finder = CredentialFinder(home, self.stores, self.sources, oauth)
        self.git = GitCredentials(self.loader, self.stores, self.finder, clock)
        self.admission = Admission()
        self.gates: dict[str, SharedGate] = {}
        self.contracts = KnownContracts(clock)
        self.leases = LeaseTable(home / "state" / "leases", clock, self._audit_end)
        self.branches = BranchRecords(home / "state" / "branches.json")

    def _audit_end(self, lease: GrantedLease) -> None:
        self.audit.write(lease.holder, "lease_end", str(lease.ended_by), lease.notes())

    async def what_a_restart_loses(self, caller: Caller) -> str | None:
        """`caller` would start the next daemon, which would know only that caller's session."""
        loses_bus = self.stores.keychain.knows_a_bus and not session_bus(caller.variable)
        losses = {
            "this session has no way to the keychain": loses_bus and await self._uses_keychain(),
            "the vault is open": self.stores.vault.would_differ_after_restart,
            "a lease is running": bool(self.leases.running()),
            "git has passwords in its memory": self.git.has_timed_entries,
            "a sign-in is being refreshed": self.grants.is_refreshing,
        }
        return self.in_use.first() or next((loss for loss, is_so in losses.items() if is_so), None)

    async def _uses_keychain(self) -> bool:
        try:
            return (await self.stores.record()).uses("keychain")
        except CredError:
            return True

    async def note_good_files(self, caller: Caller) -> None:
        """A relay may first ask for its credential long after its start, when a file has a typo."""
        quiet = replace(caller, warnings=[])
        with contextlib.suppress(CredError):
            await self.loader.load_operator(quiet)
            await self.stores.file.note_last_good(quiet)

    async def keep_last_good_current(self) -> None:
        """Or a typo would take a relay that has been idle back to a version of any age."""
        caller = Caller(file_use="last_good")
        with contextlib.suppress(CredError):
            await self.loader.keep_last_good_current(caller)
        with contextlib.suppress(CredError):
            if self.stores.file.has_last_good:
                await self.stores.file.note_last_good(caller)

    async def log_out(self, name: str, caller: Caller) -> EraseReply:
        self.stores.file.drop_from_last_good(name)
        with self.leases.logging_out(name):
            reply = await logout.log_out(name, self.loader, self.stores, self.grants, caller)
            self.jobs.drop(name)
            return reply

    def forget(self) -> None:
        """Drop every secret from memory. Work that is under way keeps none when it ends."""
        self.epoch.is_over = True
        self.epoch = Epoch()
        self.leases.end_all("lock")
        self.stores.forget()
        self.sources.forget()
        self.jobs.forget()
        self.git.forget()

    async def tidy(self) -> None:
        """Drop the secrets whose time is up, although nobody is asking for them."""
        self.leases.tidy()
        await self.leases.rotate_logs()
        if self.stores.vault.is_unlocked:
            with contextlib.suppress(CredError):
                self.stores.vault.lock_after = await self.loader.load_lock_after()
        self.sources.tidy()
        self.jobs.tidy()
        self.grants.store_what_waits()
        self.git.tidy()
        self.audit.tidy()
        await self.stores.keychain.tidy()


class KnownContracts:
    """The contract that each server named a moment ago, by its URL."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._versions: dict[str, tuple[float, str | None]] = {}

    def remember(self, url: str, version: str | None) -> None:
        if len(self._versions) >= _MAX_CONTRACTS:
            self._versions.clear()
        self._versions[url] = self._clock.elapsed() + CONTRACT_SECONDS, version

    def recall(self, url: str) -> tuple[bool, str | None]:
        """Whether the contract is known, and its version."""
        until, version = self._versions.get(url, (-math.inf, None))
        return (True, version) if self._clock.elapsed() < until else (False, None)
