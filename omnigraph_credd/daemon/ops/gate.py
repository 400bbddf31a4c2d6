"""A gate's questions. Slots end with their connection, and the gate with its last connection."""

from __future__ import annotations

import trio

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.gate.admin import actors, first_files, roster
from omnigraph_credd.gate.bundles import signing
from omnigraph_credd.gate.connection import GateConnection
from omnigraph_credd.gate.policy import testing
from omnigraph_credd.gate.shared import SharedGate
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.GateOpen)
async def gate_open(call: Call, request: messages.GateOpen) -> messages.GateOpenReply:
    services = call.services
    _refuse_a_second(call)
    shared = await SharedGate.open(request, services.loader, services.clock, call.caller)
    if request.upstream:
        await services.note_good_files(call.caller)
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


def _enter(call: Call, shared: SharedGate) -> messages.GateOpenReply:
    session = call.session
    session.gate = GateConnection(shared, call.services.admission)
    session.cleanup.callback(session.gate.close)
    session.cleanup.enter_context(call.services.in_use.by("a gate is open"))
    return session.gate.describe()


def _gate(call: Call) -> GateConnection:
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


# A gate's files.


@operation(messages.GateInit)
async def gate_init(call: Call, request: messages.GateInit) -> messages.GateInitReply:
    return await first_files.write(request, call.caller)


@operation(messages.ActorsList, audited=False, reply_may_be_long=True)
async def actors_list(call: Call, request: messages.ActorsList) -> messages.ActorsListReply:
    async with roster.opened(request, call.services.loader, call.caller) as lists:
        return await trio.to_thread.run_sync(lists.described, call.services.clock.wall())


@operation(messages.ActorsAdd)
async def actors_add(call: Call, request: messages.ActorsAdd) -> messages.ActorsChangeReply:
    loader, now = call.services.loader, call.services.clock.wall()
    async with roster.opened(request, loader, call.caller, may_create_tokens=True) as lists:
        return await trio.to_thread.run_sync(
            lambda: actors.add(lists, request.actor, with_token=request.with_token, now=now)
        )


@operation(messages.ActorsRemove)
async def actors_remove(call: Call, request: messages.ActorsRemove) -> messages.ActorsChangeReply:
    now = call.services.clock.wall()
    async with roster.opened(request, call.services.loader, call.caller) as lists:
        return await trio.to_thread.run_sync(lambda: actors.remove(lists, request.actor, now=now))


@operation(messages.ActorsRotate)
async def actors_rotate(call: Call, request: messages.ActorsRotate) -> messages.ActorsChangeReply:
    now = call.services.clock.wall()
    async with roster.opened(request, call.services.loader, call.caller) as lists:
        return await trio.to_thread.run_sync(
            lambda: actors.rotate(lists, request.actor, request.overlap, now=now)
        )


# Making and checking bundles.


@operation(messages.BundleKeygen)
async def bundle_keygen(call: Call, request: messages.BundleKeygen) -> messages.BundleKeygenReply:
    return await trio.to_thread.run_sync(signing.generate_keys, request.name, call.caller)


@operation(messages.BundleSign)
async def bundle_sign(call: Call, request: messages.BundleSign) -> messages.BundleSignReply:
    return await trio.to_thread.run_sync(signing.sign, request, call.caller)


@operation(messages.BundleVerify, audited=False)
async def bundle_verify(call: Call, request: messages.BundleVerify) -> messages.BundleSummary:
    return await trio.to_thread.run_sync(signing.verify, request, call.caller)


# Trying a policy file.


@operation(messages.PolicyCheck, audited=False)
async def policy_check(call: Call, request: messages.PolicyCheck) -> messages.PolicyCheckReply:
    return await trio.to_thread.run_sync(testing.check, request, call.caller)


@operation(messages.PolicyExplain, audited=False)
async def policy_explain(
    call: Call, request: messages.PolicyExplain
) -> messages.PolicyExplainReply:
    return await trio.to_thread.run_sync(testing.explain, request, call.caller)


@operation(messages.PolicyTest, audited=False, reply_may_be_long=True)
async def policy_test(call: Call, request: messages.PolicyTest) -> messages.PolicyTestReply:
    return await trio.to_thread.run_sync(testing.test, request, call.caller)
