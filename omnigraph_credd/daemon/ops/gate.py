"""A gate's questions. Slots end with their connection, and the gate with its last connection."""

from __future__ import annotations

from omnigraph_credd.access.gate import Gate
from omnigraph_credd.access.open_gate import OpenGate
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.GateOpen)
async def gate_open(call: Call, request: messages.GateOpen) -> messages.GateOpenReply:
    services = call.services
    _refuse_a_second(call)
    shared = await OpenGate.open(request, services.loader, services.clock, call.caller)
    gate_id = shared.description["gate"]
    services.gates[gate_id] = shared

    async def keep_open() -> None:
        try:
            await shared.keep_current()
        finally:
            del services.gates[gate_id]

    services.nursery.start_soon(keep_open)
    return _enter(call, shared)


@operation(messages.GateJoin)
async def gate_join(call: Call, request: messages.GateJoin) -> messages.GateOpenReply:
    _refuse_a_second(call)
    shared = call.services.gates.get(request.gate)
    if shared is None or not shared.is_current:
        raise CredError("bad_request", "that gate is not open", "send gate_open, or join another")
    return _enter(call, shared)


def _refuse_a_second(call: Call) -> None:
    if call.session.gate and call.session.gate.is_current:
        raise CredError("bad_request", "this connection already has a gate", "open another")


def _enter(call: Call, shared: OpenGate) -> messages.GateOpenReply:
    session = call.session
    session.gate = Gate(shared, call.services.admission)
    session.cleanup.callback(session.gate.close)
    session.cleanup.enter_context(call.services.in_use.by("a gate is open"))
    return session.gate.describe()


def _gate(call: Call) -> Gate:
    gate = call.session.gate
    if gate is None or not gate.is_current:
        raise CredError(
            "unavailable", "this connection has no gate", "connect again, and send gate_open"
        )
    return gate


@operation(messages.Verify, audited=False)
async def verify(
    call: Call, request: messages.Verify
) -> messages.Unauthenticated | messages.Decided:
    return _gate(call).verify(request)


@operation(messages.Release, audited=False)
async def release(call: Call, request: messages.Release) -> messages.Empty:
    _gate(call).release(request.slot)
    return {}


@operation(messages.GateHealth, audited=False)
async def gate_health(call: Call, request: messages.GateHealth) -> messages.GateHealthReply:
    return _gate(call).health()


@operation(messages.GateExplain, audited=False)
async def gate_explain(
    call: Call, request: messages.GateExplain
) -> messages.TokenAccepted | messages.TokenRefused:
    return await _gate(call).explain(Secret(request.token))
