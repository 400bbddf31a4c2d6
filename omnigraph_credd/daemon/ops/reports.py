"""What is stored, and what is wrong."""

from __future__ import annotations

from dataclasses import replace

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.reports.doctor import Examination
from omnigraph_credd.reports.status import Survey
from omnigraph_credd.wire import messages


async def _survey(call: Call, request: messages.Status | messages.Doctor) -> Survey:
    services = call.services
    config = await services.loader.load_for(
        call.caller, request.config, with_project=request.project
    )
    return Survey(services.stores, services.finder, config, call.caller)


@operation(messages.Status, audited=False, reply_may_be_long=True)
async def status(call: Call, request: messages.Status) -> messages.StatusReply:
    survey = await _survey(call, request)
    return {
        "servers": await survey.servers(request.server),
        "git": [] if request.server else await survey.git_hosts(),
        "vault": call.services.stores.vault.state,
        "default": survey.default(),
    }


@operation(messages.Doctor, audited=False, reply_may_be_long=True)
async def doctor(call: Call, request: messages.Doctor) -> messages.DoctorReply:
    services = call.services
    examination = Examination(
        services.loader,
        services.stores,
        services.socket,
        caller=replace(call.caller, interactive=False, surveying=True),
        survey=lambda: _survey(call, request),
        last_helper_failure=services.audit.last_helper_failure,
    )
    return {"findings": await examination.findings()}
