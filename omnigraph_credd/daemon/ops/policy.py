"""Trying a policy file before it is deployed, with the code that will enforce it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import trio

from omnigraph_credd.access.base import Identity, is_actor
from omnigraph_credd.access.policy import Action, Need, Policy
from omnigraph_credd.access.served import read_policy
from omnigraph_credd.config import document, schema
from omnigraph_credd.config.document import Origin
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.daemon.ops.gate import check_action
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.releases import SERVER_ACTIONS


class Check(Request, kw_only=True):
    file: str


class Explain(Check, kw_only=True):
    actor: str
    action: str
    branch: str | None = None
    target_branch: str | None = None
    groups: tuple[str, ...] = ()


class Test(Check, kw_only=True):
    tests: str


@dataclass(frozen=True, kw_only=True)
class _Case:
    id: str
    actor: str
    action: Action
    expect: Literal["allow", "deny"]
    branch: str | None = None
    target_branch: str | None = None
    groups: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class _Cases:
    version: Literal[1]
    cases: tuple[_Case, ...]

    def __post_init__(self) -> None:
        if not self.cases:
            raise schema.Invalid("there are no cases", "add at least one")


async def _load(call: Call, request: Check) -> Policy:
    path = call.caller.path(request.file)
    return await trio.to_thread.run_sync(lambda: read_policy(path, for_server=True))


def _decide(policy: Policy, case: Explain | _Case) -> Message:
    if not is_actor(case.actor):
        raise CredError("bad_request", "an actor's name is blank or not printable", "correct it")
    need = Need(check_action(case.action), case.branch, case.target_branch)
    decision = policy.decide(Identity(case.actor, "static", frozenset(case.groups)), need)
    return {"decision": "allow" if decision.allowed else "deny", "rule": decision.rule}


@operation(Check, audited=False)
async def policy_check(call: Call, request: Check) -> Message:
    policy = await _load(call, request)
    for_server = policy.actions.intersection(SERVER_ACTIONS)
    if for_server and policy.actions != for_server:
        call.caller.warn(
            f"{min(for_server)} makes this a server policy, where graph actions grant nothing"
        )
    for remark in policy.remarks:
        call.caller.warn(remark)
    return {"rules": policy.rules, "groups": sorted(policy.groups)}


@operation(Explain, audited=False)
async def policy_explain(call: Call, request: Explain) -> Message:
    return _decide(await _load(call, request), request)


@operation(Test, audited=False)
async def policy_test(call: Call, request: Test) -> Message:
    policy, path = await _load(call, request), call.caller.path(request.tests)

    def run() -> list[Message]:
        cases = schema.read(
            document.parse(files.read_text(path), Origin("tests", path)), _Cases
        ).cases
        return [{"id": case.id, "expect": case.expect, **_decide(policy, case)} for case in cases]

    return {"cases": await trio.to_thread.run_sync(run)}
