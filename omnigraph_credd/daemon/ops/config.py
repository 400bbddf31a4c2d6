"""Showing, checking and changing config, and reporting on it: `status` and `doctor`."""

from __future__ import annotations

import trio

from omnigraph_credd.config import migrate
from omnigraph_credd.config.omnigraph_cli import setup
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.host import files
from omnigraph_credd.reports import config_check, config_view
from omnigraph_credd.reports.doctor import DoctorReport
from omnigraph_credd.reports.status import StatusReport
from omnigraph_credd.resolve import active
from omnigraph_credd.wire import messages


@operation(messages.ConfigView, audited=False, reply_may_be_long=True)
async def view(call: Call, request: messages.ConfigView) -> messages.ConfigViewReply:
    config = await call.load_config(request)
    return await config_view.view(config, request, call.services.finder, call.caller)


@operation(messages.ConfigCheck, audited=False, reply_may_be_long=True)
async def check(call: Call, request: messages.ConfigCheck) -> messages.ConfigCheckReply:
    return await config_check.check(call.services.loader, request.config, call.caller)


@operation(messages.ConfigMigrate)
async def migrate_config(
    call: Call, request: messages.ConfigMigrate
) -> messages.ConfigMigrateReply:
    logins = await call.services.stores.locations()
    return await migrate.migrate(call.services.loader, request, logins, call.caller)


@operation(messages.SetupOmnigraph)
async def setup_omnigraph(
    call: Call, request: messages.SetupOmnigraph
) -> messages.SetupOmnigraphReply:
    return await setup.run(call.services.loader, request, call.caller)


@operation(messages.Use)
async def use(call: Call, request: messages.Use) -> messages.UseReply:
    state_file = call.services.loader.state_path
    if request.graph is None:
        await trio.to_thread.run_sync(files.remove, state_file)
        return {"graph": None, "server": None}
    config = await call.load_config(request)
    return await active.use(request.graph, config, state_file, call.caller)


@operation(messages.Default, audited=False)
async def default(call: Call, request: messages.Default) -> messages.DefaultReply:
    return {"default": active.default(await call.load_config(request), call.caller)}


async def _status_report(call: Call, request: messages.Request[messages.Reply]) -> StatusReport:
    config = await call.load_config(request)
    return StatusReport(call.services.stores, call.services.finder, config, call.caller)


@operation(messages.Status, audited=False, reply_may_be_long=True)
async def status(call: Call, request: messages.Status) -> messages.StatusReply:
    report = await _status_report(call, request)
    return {
        "servers": await report.servers(request.server),
        "git": [] if request.server else await report.git_hosts(),
        "vault": call.services.stores.vault.state,
        "default": report.default(),
    }


@operation(messages.Doctor, audited=False, reply_may_be_long=True)
async def doctor(call: Call, request: messages.Doctor) -> messages.DoctorReply:
    services = call.services
    report = DoctorReport(
        services.loader,
        services.stores,
        services.socket,
        caller=call.caller.inspecting(),
        status_report=lambda: _status_report(call, request),
        last_helper_failure=services.audit.last_helper_failure,
    )
    return {"findings": await report.findings()}
