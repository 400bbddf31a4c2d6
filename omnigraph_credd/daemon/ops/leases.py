"""Leases. Each belongs to the connection that opened it, and ends with that connection."""

from __future__ import annotations

import contextlib

import trio

from omnigraph_credd.config.loader import PROJECT_VARIABLE
from omnigraph_credd.config.merge import Config
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.credentials import for_exec
from omnigraph_credd.credentials.finder import packed
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.leases import hiding, opening, presets
from omnigraph_credd.leases.lease import GrantedLease, scope_fields
from omnigraph_credd.leases.log_reading import LogReader
from omnigraph_credd.leases.resumable import ResumableLeases
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.LeaseOpen)
async def lease_open(call: Call, request: messages.LeaseOpen) -> messages.LeaseOpenReply:
    services, session, caller = call.services, call.session, call.caller
    if session.lease:
        raise CredError("bad_request", "this connection already has a lease", "open another")
    if request.resumes:
        services.leases.resumable.check(request.resumes)
    # Asking for variables starts the operation over, so all are asked for before any work.
    variables = caller.environment()
    caller.file_use = "finished"
    config = await call.load_config(request)
    project_file = services.loader.project_path(caller, request.config) if request.project else None
    is_named = request.config or caller.variable(PROJECT_VARIABLE)
    own = None
    if project_file and not is_named:
        own = await services.loader.load_without_project(caller)
    terms = opening.terms_of(request, config, own, caller)
    target = terms.target
    withheld = for_exec.withheld_from_proxied(config, caller)
    secret_paths = await trio.to_thread.run_sync(_secret_paths, call, config)
    programs = await trio.to_thread.run_sync(hiding.source_programs, config, caller)
    config_text = await opening.config_for(terms, request, caller)
    credential = await services.finder.find(target, config, caller)
    lease = session.lease = await services.leases.open(terms, session.peer)
    session.cleanup.callback(services.leases.drop, lease)
    _note_resumable(services.leases.resumable, lease, request)
    # From now on a reply may be sent out of order, by a task that can outlive the connection.
    session.cleanup.callback(trio.lowlevel.notify_closing, session.socket)
    withheld += await hiding.holding_tokens(variables, credential, services.stores, caller)
    caller.noted.update({"lease": lease.id, "scope": str(terms.scope)})
    return {
        "lease": lease.id,
        "scope": scope_fields(terms.scope),
        "expires_at": timestamp(services.clock.wall() + terms.seconds),
        "url": str(target.url),
        "root": str(target.root),
        "choice": opening.choice_for(target, request),
        "credential": packed(credential, target),
        "variables": opening.variables_for(terms, request.proxy_url),
        "config": config_text,
        "token_variables": for_exec.withheld_variables(config),
        "token_prefixes": list(for_exec.WITHHELD_PREFIXES),
        "withheld": withheld,
        "secret_paths": secret_paths,
        "source_programs": programs,
        "project_file": project_file,
        "out_of_order": True,
        "log": str(lease.log.path),
    }


def _note_resumable(
    resumable: ResumableLeases, lease: GrantedLease, request: messages.LeaseOpen
) -> None:
    if request.resumes:
        try:
            resumable.check(request.resumes)  # A revoke or a lock may have come meanwhile.
        except CredError:
            lease.end("revoke")
            raise
        resumable.remove(request.resumes)
    if request.is_resumable and lease.ended_by is None:
        resumable.add(lease.id, lease.holder.pid)


def _secret_paths(call: Call, config: Config) -> list[str]:
    services = call.services
    paths = (
        *hiding.in_home(services.home),
        *hiding.named_by(config, services.home, call.caller),
        services.socket,
        services.loader.operator_source(call.caller),
        services.stores.vault.passphrase_file,
    )
    return sorted({str(path) for path in paths if path})


def _own_lease(call: Call) -> GrantedLease:
    if call.session.lease is None:
        raise CredError("bad_request", "this connection has no lease", "send lease_open first")
    return call.session.lease


@operation(messages.LeaseJudge, audited=False)
async def lease_judge(call: Call, request: messages.LeaseJudge) -> messages.LeaseJudgeReply:
    lease = _own_lease(call)
    had_written = lease.has_written
    verdict = lease.judge(request)
    branch = lease.terms.scope.write
    if branch and lease.has_written and not had_written:
        # The record only informs, so the write does not depend on it.
        with contextlib.suppress(CredError):
            await call.services.branches.note_writer(str(lease.terms.target.url), branch, lease.id)
    return verdict


@operation(messages.LeaseRefused, audited=False)
async def lease_refused(call: Call, request: messages.LeaseRefused) -> messages.Empty:
    _own_lease(call).note_refusal(request)
    return {}


@operation(messages.LeaseHost, audited=False)
async def lease_host(call: Call, request: messages.LeaseHost) -> messages.Empty:
    _own_lease(call).note_host(request.host, request.reason)
    return {}


@operation(messages.PresetGet, audited=False, reply_may_be_long=True)
async def preset_get(call: Call, request: messages.PresetGet) -> messages.PresetReply:
    services, caller = call.services, call.caller
    config = await services.loader.load_operator(caller)
    return await presets.described(request.name, config, services.home, services.finder, caller)


@operation(messages.LeaseCredential, audited=False)
async def lease_credential(call: Call, request: messages.LeaseCredential) -> messages.GetReply:
    """The audit log already says that the holder was given this credential."""
    lease = call.services.leases.find(request.lease)
    terms = lease.terms
    if lease.holder.pid != call.session.peer.pid:
        raise CredError("untrusted", "another process holds that lease", "send get instead")
    if terms.epoch.is_over:
        raise CredError("locked", "the credentials were locked", "open a new lease")
    rejected = None if request.rejected is None else Secret(request.rejected)
    finder, call.caller.file_use = call.services.finder, "last_good"
    found = await finder.find(terms.target, terms.config, call.caller, rejected=rejected)
    return {"credential": packed(found, terms.target)}


@operation(messages.LeaseWait, audited=False)
async def lease_wait(call: Call, request: messages.LeaseWait) -> messages.LeaseEndReply:
    lease = call.services.leases.find(request.lease)
    if request.out_of_order:
        if lease is not _own_lease(call):
            raise CredError("bad_request", "another connection has that lease", "wait in order")
        return await lease.wait()
    ending = await call.session.while_connected(lease.wait)
    if ending is None:
        raise CredError(
            "bad_request", "the wait was interrupted", "give it a connection of its own"
        )
    return ending


@operation(messages.LeaseClose, audited=False)
async def lease_close(call: Call, request: messages.LeaseClose) -> messages.LeaseEndReply:
    lease = _own_lease(call)
    lease.end_if_due()
    call.services.leases.resumable.remove(lease.id)
    return lease.end("exit")


@operation(messages.LeaseRevoke)
async def lease_revoke(call: Call, request: messages.LeaseRevoke) -> messages.LeaseEndReply:
    with contextlib.suppress(CredError):
        call.caller.noted["server"] = call.services.leases.find(request.lease).terms.scope.server
    ending = call.services.leases.revoke(request.lease)
    call.caller.noted["lease"] = ending["lease"]
    return ending


@operation(messages.Leases, audited=False, reply_may_be_long=True)
async def leases(call: Call, request: messages.Leases) -> messages.LeasesReply:
    running = call.services.leases.running()
    for ended in sorted(
        call.services.leases.resumable.files().keys() - {each.id for each in running}
    ):
        call.caller.warn(
            f"the lease {ended} has ended, but its MCP server may open another; "
            f"to prevent that, run: omnigraph-cred leases revoke {ended}"
        )
    return {"leases": [lease.as_row() for lease in running]}


@operation(messages.LeaseLog, audited=False, reply_may_be_long=True)
async def read_log(call: Call, request: messages.LeaseLog) -> messages.LeaseLogReply:
    leases, now = call.services.leases, call.services.clock.wall()
    is_running = any(lease.id == request.lease for lease in leases.running())

    def read() -> messages.LeaseLogReply:
        reader = LogReader(leases.folder, request.lease, call.caller.warn)
        return reader.page(request, is_running=is_running, now=now)

    return await trio.to_thread.run_sync(read)
