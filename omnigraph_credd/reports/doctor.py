"""What is wrong on the daemon's side. Each finding comes with the command that fixes it."""

from __future__ import annotations

import shlex
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.omnigraph_cli import installed, refusals
from omnigraph_credd.conventions.findings import error_finding, fine, warning
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.reports.status import StatusReport
from omnigraph_credd.stores import keychain
from omnigraph_credd.stores.base import GIT_PREFIX
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain_item import is_about_one_item
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import AuditRecord, Finding, ServerStatus


@dataclass(frozen=True, slots=True)
class DoctorReport:
    loader: Loader
    stores: Stores
    socket: Path
    caller: Caller
    status_report: Callable[[], Awaitable[StatusReport]]
    """It loads the config, which may be broken, so it is called only when its turn comes."""
    last_helper_failure: Callable[[], AuditRecord | None]

    async def findings(self) -> list[Finding]:
        findings = list(self._permissions())
        checks = {
            "keychain": self._keychain,
            "keychain items": self._keychain_items,
            "vault": self._vault,
            "tokens": self._tokens,
            "omnigraph": self._omnigraph,
            "helper": self._helper,
        }
        for name, check in checks.items():
            try:
                findings += [finding async for finding in check()]
            except CredError as error:
                if all(finding["message"] != error.message for finding in findings):
                    findings.append(error_finding(name, error))
        return findings

    def _permissions(self) -> Iterator[Finding]:
        home, is_clean = self.loader.home, True
        secrets = (*self.stores.paths, self.socket)
        for path in (home, *secrets, home / "state" / "audit.log"):
            try:
                files.check_private(path, path.stat())
            except FileNotFoundError:
                continue
            except CredError as error:
                is_clean = False
                # `omnigraph` creates the home 0755, which shows others the names in it and no more.
                others_can_write = path.stat().st_mode & 0o022
                if path in secrets or others_can_write:
                    yield error_finding("permissions", error)
                else:
                    yield warning("permissions", error.message, error.hint)
        if is_clean:
            yield fine("permissions", "the home, the stores and the socket are private")

    async def _keychain(self) -> AsyncIterator[Finding]:
        in_use = (await self.stores.record()).uses("keychain")
        try:
            if await self.stores.keychain.is_present(self.caller):
                yield fine("keychain", "present and unlocked")
            elif in_use:
                raise keychain.unreachable()
            else:
                yield fine("keychain", "none in this session, and nothing is stored in one")
        except CredError as error:
            if in_use:
                raise
            yield warning("keychain", error.message, error.hint)

    async def _keychain_items(self) -> AsyncIterator[Finding]:
        quiet = replace(self.caller, interactive=False, warnings=[])
        held = (await self.stores.record()).held
        for key in sorted(key for key, store in held.items() if store == "keychain"):
            try:
                is_there = await self.stores.keychain.get(key, quiet) is not None
            except CredError as error:
                if is_about_one_item(error, "keychain"):
                    yield error_finding("keychain items", error)
                    continue
                if error.code == "locked" and await self.stores.keychain.is_present(quiet):
                    yield warning("keychain items", f"not checked: {error.message}", error.hint)
                return
            # The check of the tokens tells of a server's.
            if not is_there and key.startswith(GIT_PREFIX):
                message = f"the item {keychain.SERVICE_PREFIX}{key} is gone from the keychain"
                yield warning("keychain items", message, "give git the password again")

    async def _vault(self) -> AsyncIterator[Finding]:
        vault = self.stores.vault
        if vault.exists or (await self.stores.record()).uses("vault"):
            try:
                await vault.keys()
                yield fine("vault", "unlocked")
            except CredError as error:
                if error.code != "locked":
                    raise
                yield warning("vault", error.message, error.hint)

    async def _tokens(self) -> AsyncIterator[Finding]:
        in_plain_text = await self.stores.file.keys()
        if in_plain_text:
            message = f"stored as plain text: {listing(in_plain_text)}"
            yield warning("plain text", message, f"run: {await self._command_that_encrypts()}")
        stale = (await self.stores.record()).stale
        if stale:
            in_vault = any("vault" in stores for stores in stale.values())
            command = "vault init" if in_vault and not self.stores.vault.exists else "unlock"
            message = f"old copies wait to be removed: {listing(stale)}"
            yield warning("tokens", message, f"run: omnigraph-cred {command}")
        rows = await (await self.status_report()).servers()
        about_rows = [finding for row in rows for finding in _about(row)]
        for finding in about_rows or [fine("tokens", "none is unbound or shadowed")]:
            yield finding

    async def _command_that_encrypts(self) -> str:
        try:
            better = await self.stores.choose("auto", replace(self.caller, warnings=[]))
        except CredError:
            better = "keychain"
        if better == "file":
            return "omnigraph-cred vault init && omnigraph-cred move --to vault"
        return f"omnigraph-cred move --to {better}"

    async def _omnigraph(self) -> AsyncIterator[Finding]:
        release = await installed.installed_release(self.caller)
        found = refusals.findings(self.loader.operator_path, release)
        for finding in await trio.to_thread.run_sync(list, found):
            yield finding

    async def _helper(self) -> AsyncIterator[Finding]:
        record = await trio.to_thread.run_sync(self.last_helper_failure)
        if record:
            cause = record.get("message") or record.get("outcome")
            message = f"at {record.get('time')}, omnigraph got no token: {cause}"
            fix = record.get("hint") or "run the omnigraph command again"
            yield warning("helper", message, str(fix))


def _about(row: ServerStatus) -> Iterator[Finding]:
    name, state = row["name"], row["state"]
    log_in = f"run: omnigraph-cred login {shlex.quote(name)}"
    if state in ("endpoint_mismatch", "ambiguous", "login_required"):
        message = row["message"] or state
        yield error_finding("tokens", CredError(state, message, row["hint"] or log_in))
    if row["missing_from"]:
        message = f"the token for '{name}' is gone from the {row['missing_from']}"
        yield warning("tokens", message, log_in)
    elif row["unbound"] or state == "undeclared":
        what = "bound to no endpoint" if row["unbound"] else "for a server that is not declared"
        fix = f"{log_in} --url URL" if state in ("undeclared", "untrusted") else log_in
        yield warning("unbound", f"the token for '{name}' is {what}", fix)
    for store in row["shadowed"]:
        variable = row["variable"]
        if store != row["store"]:
            winner, fix = f"the one in the {row['store']}", log_in
        elif variable and variable.startswith("OMNIGRAPH_"):
            winner, fix = variable, f"run: unset {variable}"
        else:
            winner, fix = "its `auth:` block", f"run: omnigraph-cred logout {shlex.quote(name)}"
        message = f"the token for '{name}' in the {store} is shadowed by {winner}"
        yield warning("shadowed", message, fix)
