"""What is wrong on the daemon's side. Each finding comes with the command that fixes it."""

from __future__ import annotations

import shlex
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace

import trio

from omnigraph_credd.config.forms import checkup, installed
from omnigraph_credd.config.locate import listing
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host import files
from omnigraph_credd.release.inventory import Row, Survey
from omnigraph_credd.stores import keychain
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.findings import error_finding, fine, warning
from omnigraph_credd.wire.frames import Message


@operation(Request, audited=False)
async def doctor(call: Call, request: Request) -> Message:
    call.caller = replace(call.caller, interactive=False, surveying=True)
    findings = list(_permissions(call))
    checks = {
        "keychain": _keychain,
        "vault": _vault,
        "tokens": _tokens,
        "omnigraph": _omnigraph,
        "helper": _helper,
    }
    for check, run in checks.items():
        try:
            findings += [finding async for finding in run(call, request)]
        except CredError as error:
            if all(finding["message"] != error.message for finding in findings):
                findings.append(error_finding(check, error))
    return {"findings": findings}


def _permissions(call: Call) -> Iterator[Message]:
    services, clean = call.services, True
    secrets = (services.shelf.file.path, services.shelf.vault.path, services.socket)
    for path in (services.home, *secrets, services.home / "state" / "audit.log"):
        try:
            files.check_private(path, path.stat())
        except FileNotFoundError:
            continue
        except CredError as error:
            clean = False
            # Stock creates the home 0755, which shows others the names in it and no more.
            serious = path in secrets or path.stat().st_mode & 0o022
            yield (
                error_finding("permissions", error)
                if serious
                else warning("permissions", error.message, error.hint)
            )
    if clean:
        yield fine("permissions", "the home, the stores and the socket are private")


async def _keychain(call: Call, request: Request) -> AsyncIterator[Message]:
    shelf = call.services.shelf
    in_use = "keychain" in (await shelf.record()).held.values()
    try:
        if await shelf.keychain.is_present(call.caller):
            yield fine("keychain", "present and unlocked")
        elif in_use:
            raise keychain.unreachable()
        else:
            yield fine("keychain", "none in this session, and nothing is stored in one")
    except CredError as error:
        if in_use:
            raise
        yield warning("keychain", error.message, error.hint)


async def _vault(call: Call, request: Request) -> AsyncIterator[Message]:
    vault = call.services.shelf.vault
    if vault.exists or "vault" in (await call.services.shelf.record()).held.values():
        try:
            await vault.keys()
            yield fine("vault", "unlocked")
        except CredError as error:
            if error.code != "locked":
                raise
            yield warning("vault", error.message, error.hint)


async def _tokens(call: Call, request: Request) -> AsyncIterator[Message]:
    services, shelf = call.services, call.services.shelf
    findings = []
    if plain := await shelf.file.keys():
        try:
            better = await shelf.choose("auto", replace(call.caller, warnings=[]))
        except CredError:
            better = "keychain"
        fix = f"omnigraph-cred move --to {'vault' if better == 'file' else better}"
        first = "omnigraph-cred vault init && " if better == "file" else ""
        findings.append(
            warning("plain text", f"stored as plain text: {listing(plain)}", f"run: {first}{fix}")
        )
    if stale := (await shelf.record()).stale:
        message = f"old copies wait to be removed: {listing(stale)}"
        is_gone = not shelf.vault.exists and any("vault" in stores for stores in stale.values())
        findings.append(
            warning(
                "tokens", message, f"run: omnigraph-cred {'vault init' if is_gone else 'unlock'}"
            )
        )
    for finding in findings:
        yield finding
    config = await call.load_config(request)
    survey = Survey(shelf, services.chain, services.clock, config, call.caller)
    about_rows = [finding for row in await survey.servers() for finding in _about(row)]
    for finding in about_rows or [fine("tokens", "none is unbound or shadowed")]:
        yield finding


async def _omnigraph(call: Call, request: Request) -> AsyncIterator[Message]:
    release = await installed.installed_release(call.caller)
    found = checkup.findings(call.services.loader.operator_path, release)
    for finding in await trio.to_thread.run_sync(list, found):
        yield finding


async def _helper(call: Call, request: Request) -> AsyncIterator[Message]:
    record = await trio.to_thread.run_sync(call.services.audit.last_helper_failure)
    if record:
        cause = record.get("message") or record.get("outcome")
        message = f"at {record.get('time')}, omnigraph got no token: {cause}"
        yield warning("helper", message, record.get("hint") or "run the omnigraph command again")


def _about(row: Row) -> Iterator[Message]:
    login = f"omnigraph-cred login {shlex.quote(row.name)}"
    if row.state in ("endpoint_mismatch", "ambiguous", "login_required"):
        error = CredError(
            row.state,
            row.message or f"the sign-in to '{row.name}' has expired",
            row.hint or f"run: {login}",
        )
        yield error_finding("tokens", error)
    if row.missing_from:
        yield warning(
            "tokens",
            f"the token for '{row.name}' is gone from the {row.missing_from}",
            f"run: {login}",
        )
    elif row.unbound or row.state == "undeclared":
        declared = row.state not in ("undeclared", "untrusted")
        what = "bound to no endpoint" if row.unbound else "for a server that is not declared"
        yield warning(
            "unbound",
            f"the token for '{row.name}' is {what}",
            f"run: {login}{'' if declared else ' --url URL'}",
        )
    for store in row.shadowed:
        if store != row.store:
            winner, fix = f"the one in the {row.store}", login
        elif row.variable and row.variable.startswith("OMNIGRAPH_"):
            winner, fix = row.variable, f"unset {row.variable}"
        else:
            winner, fix = "its `auth:` block", f"omnigraph-cred logout {shlex.quote(row.name)}"
        yield warning(
            "shadowed",
            f"the token for '{row.name}' in the {store} is shadowed by {winner}",
            f"run: {fix}",
        )
