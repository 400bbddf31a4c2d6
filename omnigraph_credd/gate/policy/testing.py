"""Trying a policy file before it is deployed, with the code that will enforce it.

All of this blocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from omnigraph_credd.config import document, schema
from omnigraph_credd.config.document import Origin
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import SERVER_ACTIONS
from omnigraph_credd.gate.identity.base import Identity, is_actor
from omnigraph_credd.gate.policy.from_config import read_policy
from omnigraph_credd.gate.policy.rules import Action, Policy, check_action
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    PolicyCheck,
    PolicyCheckReply,
    PolicyExplain,
    PolicyExplainReply,
    PolicyTest,
    PolicyTestReply,
    Ruling,
)


@dataclass(frozen=True, kw_only=True)
class _Case:
    id: str
    actor: str
    action: Action
    expect: Ruling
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


def check(request: PolicyCheck, caller: Caller) -> PolicyCheckReply:
    policy = _read(request.file, caller)
    for_server = policy.actions.intersection(SERVER_ACTIONS)
    if for_server and policy.actions != for_server:
        caller.warn(
            f"{min(for_server)} makes this a server policy, where graph actions grant nothing"
        )
    for remark in policy.remarks:
        caller.warn(remark)
    return {"rules": policy.rules, "groups": sorted(policy.groups)}


def explain(request: PolicyExplain, caller: Caller) -> PolicyExplainReply:
    return _decide(_read(request.file, caller), request)


def test(request: PolicyTest, caller: Caller) -> PolicyTestReply:
    policy = _read(request.file, caller)
    path = caller.path(request.tests)
    root = document.parse(files.read_text(path), Origin("tests", path))
    cases = schema.read(root, _Cases).cases
    return {
        "cases": [{"id": case.id, "expect": case.expect, **_decide(policy, case)} for case in cases]
    }


def _read(file: str, caller: Caller) -> Policy:
    return read_policy(caller.path(file), for_server=True)


def _decide(policy: Policy, case: PolicyExplain | _Case) -> PolicyExplainReply:
    if not is_actor(case.actor):
        raise CredError("bad_request", "an actor's name is blank or not printable", "correct it")
    need = Need(check_action(case.action), case.branch, case.target_branch)
    decision = policy.decide(Identity(case.actor, "static", frozenset(case.groups)), need)
    return {"decision": "allow" if decision.allowed else "deny", "rule": decision.rule}
