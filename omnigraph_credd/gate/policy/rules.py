"""OmniGraph's policy YAML, compiled to Cedar. No I/O.

Policies go to Cedar as JSON, never as source text, so no name can change what a rule means.
A rule can only allow. So Cedar is given just the rules that could allow a request, and a decision
costs the same however many rules are for other groups or actions.
"""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import cedarpy

from omnigraph_credd.config import document, schema
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.schema import NOWHERE, Invalid
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import MAIN, SCOPE_OF, SERVER_ACTIONS
from omnigraph_credd.gate.identity.base import Identity, digest_of, mistyped_actors
from omnigraph_credd.wire.errors import CredError

_REMEMBERED = 32768
_PROTECTED = "protected_branches"
# OmniGraph keeps a branch in Lance, which allows only these characters in its name.
_BRANCH_NAME = re.compile(r"[\w.-]+(?:/[\w.-]+)*")

Scope = Literal["any", "protected", "unprotected"]


def _action(node: Node) -> str:
    if node.value not in SCOPE_OF:
        raise Invalid("unknown action", f"the actions are {', '.join(SCOPE_OF)}")
    return str(node.value)


Action = Annotated[str, _action]


def check_action(action: str) -> str:
    """An action that a caller named."""
    if action not in SCOPE_OF:
        raise CredError("bad_request", "unknown action", f"the actions are {', '.join(SCOPE_OF)}")
    return action


class Decision(NamedTuple):
    allowed: bool
    rule: str | None = None


@dataclass(frozen=True, kw_only=True)
class _Actors:
    group: str


@dataclass(frozen=True, kw_only=True)
class _Allow:
    actors: _Actors
    actions: tuple[Action, ...]
    branch_scope: Scope | None = None
    target_branch_scope: Scope | None = None

    def __post_init__(self) -> None:
        if not self.actions:
            raise Invalid("names no action", "list at least one")
        for scope in ("branch_scope", "target_branch_scope"):
            for action in self.actions:
                if getattr(self, scope) and SCOPE_OF[action] != scope:
                    raise Invalid(
                        f"{action} cannot take a {scope}", "give that action a rule of its own"
                    )


@dataclass(frozen=True, kw_only=True)
class _Rule:
    id: str
    allow: _Allow
    origin: Origin = NOWHERE


@dataclass(frozen=True, kw_only=True)
class _File:
    version: Literal[1]
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    protected_branches: tuple[str, ...] = ()
    rules: tuple[_Rule, ...] = ()
    origin: Origin = NOWHERE


def _uid(kind: str, name: str) -> dict[str, str]:
    return {"type": kind, "id": name}


def _binary(operator: str, left: object, right: object) -> dict[str, object]:
    return {operator: {"left": left, "right": right}}


def _context(name: str) -> dict[str, object]:
    return {".": {"left": {"Var": "context"}, "attr": name}}


def _compile(allow: _Allow) -> dict[str, object]:
    conditions = [_binary("contains", _context("groups"), {"Value": allow.actors.group})]
    for name, scope in (("branch", allow.branch_scope), ("target", allow.target_branch_scope)):
        if scope not in (None, "any"):
            conditions.append(_binary("==", _context(name), {"Value": scope}))
    return {
        "effect": "permit",
        "principal": {"op": "All"},
        "action": {"op": "in", "entities": [_uid("Action", action) for action in allow.actions]},
        "resource": {"op": "All"},
        "conditions": [{"kind": "when", "body": body} for body in conditions],
    }


class Policy:
    def __init__(self, text: str, origin: Origin, *, for_server: bool) -> None:
        root = document.parse(text, origin)
        for node in root.walk():
            # Read as left out, a blank scope would allow more than was meant.
            if node.value is None and node.origin.key[-1] in SCOPE_OF.values():
                raise node.origin.error("has no value", "write any, protected or unprotected")
        file = schema.read(root, _File)
        _validate(file, for_server)
        self.rules = [rule.id for rule in file.rules]
        self.groups = frozenset(file.groups)
        self.actors = frozenset(actor for members in file.groups.values() for actor in members)
        self.digest = digest_of(text)
        self._ruled_groups = frozenset(rule.allow.actors.group for rule in file.rules)
        self.actions = {action for rule in file.rules for action in rule.allow.actions}
        self.slip = _slip_in_protected(root)
        """Why a file with this text is refused. One in a signed bundle is read as it was meant."""
        written = (*file.protected_branches, *file.groups.get(_PROTECTED, ()))
        self._protected = frozenset((*written, *_BRANCH_NAME.findall(" ".join(written))))
        self.warnings = [origin.say(slip) for slip in mistyped_actors(self.actors)]
        if MAIN not in self._protected and any(map(_spares_protected, file.rules)):
            opened = "the scope `unprotected` includes main, which is not in `protected_branches`"
            self.warnings.append(origin.say(opened))
        self.remarks = self.warnings + [
            origin.say(f"omnigraph refuses this policy, because the group '{group}' is empty")
            for group, members in file.groups.items()
            if not members
        ]
        self._groups_of = _memberships(file, self._ruled_groups)
        # A policy never changes, and the arguments are all that a decision depends on.
        self._ask = functools.lru_cache(_REMEMBERED)(_RuleIndex(file.rules).first_that_allows)

    def decide(self, who: Identity, need: Need) -> Decision:
        standings = self._standing(need.branch), self._standing(need.target)
        number = self._ask(self._ruled_groups_of(who), need.action, *standings)
        return Decision(False) if number is None else Decision(True, self.rules[number])

    def has_rule_for(self, who: Identity) -> bool:
        return bool(self._ruled_groups_of(who))

    def _ruled_groups_of(self, who: Identity) -> frozenset[str]:
        listed = self._groups_of.get(who.actor, frozenset())
        return listed | (who.groups & self._ruled_groups) if who.groups else listed

    def _standing(self, branch: str | None) -> str:
        if branch is None:
            return "none"
        return "protected" if branch in self._protected else "unprotected"


def _memberships(file: _File, groups: frozenset[str]) -> dict[str, frozenset[str]]:
    """By actor, those of `groups` that list that actor."""
    found: dict[str, set[str]] = {}
    for group in groups:
        for actor in file.groups[group]:
            found.setdefault(actor, set()).add(group)
    return {actor: frozenset(own) for actor, own in found.items()}


class _RuleIndex:
    def __init__(self, rules: tuple[_Rule, ...]) -> None:
        self._rules = rules
        self._numbers: dict[tuple[str, str], list[int]] = {}
        """By group and action."""
        for number, rule in enumerate(rules):
            for action in rule.allow.actions:
                self._numbers.setdefault((rule.allow.actors.group, action), []).append(number)

    def first_that_allows(
        self, groups: frozenset[str], action: str, branch: str, target: str
    ) -> int | None:
        """The rule's number. `branch` and `target` say whether each is protected."""
        allows = {number: self._rules[number].allow for number in self._candidates(groups, action)}
        if not allows:
            return None
        compiled = {str(number): _compile(allow) for number, allow in allows.items()}
        policies = cedarpy.PolicySet.from_json_str(
            json.dumps({"staticPolicies": compiled, "templates": {}, "templateLinks": []})
        )
        named = groups & {allow.actors.group for allow in allows.values()}
        request = {
            "principal": _uid("Actor", "this"),
            "action": _uid("Action", action),
            "resource": _uid("Scope", "this"),
            "context": {"groups": sorted(named), "branch": branch, "target": target},
        }
        result = cedarpy.is_authorized(request, policies, [])
        return min(map(int, result.diagnostics.reasons)) if result.allowed else None

    def _candidates(self, groups: frozenset[str], action: str) -> Iterable[int]:
        """Of the rules that have the same scopes, only the first can be the one that allows."""
        numbers = (n for group in groups for n in self._numbers.get((group, action), ()))
        first: dict[tuple[Scope | None, Scope | None], int] = {}
        for number in sorted(numbers):
            allow = self._rules[number].allow
            first.setdefault((allow.branch_scope, allow.target_branch_scope), number)
        return first.values()


def _spares_protected(rule: _Rule) -> bool:
    return "unprotected" in (rule.allow.branch_scope, rule.allow.target_branch_scope)


def _slip_in_protected(root: Node) -> CredError | None:
    """Any of these is valid YAML, and would leave a branch open that was meant to be protected."""
    misplaced = root.find("groups", _PROTECTED)
    if misplaced:
        return misplaced.origin.error(
            "is read as a group, so no branch would be protected by it",
            "remove the spaces before it",
        )
    listed = root.find(_PROTECTED)
    for name in listed.walk() if listed else ():
        if isinstance(name.value, str) and not _BRANCH_NAME.fullmatch(name.value):
            return name.origin.error(
                f"no branch can be named {name.value[:80]!a}, so nothing would be protected",
                "list whole names, with commas between them and with no curly quotes or patterns",
            )
    return None


def _validate(file: _File, for_server: bool) -> None:
    if any(not name or name != name.strip() for name in file.protected_branches):
        hint = "no branch has such a name, so it would protect nothing"
        raise file.origin.error("a protected branch is blank, or has space around it", hint)
    seen = set()
    for rule in file.rules:
        if not rule.id.strip() or rule.id in seen:
            raise rule.origin.error(
                "its id is blank or repeated", "give each rule an id of its own"
            )
        seen.add(rule.id)
        if rule.allow.actors.group not in file.groups:
            raise rule.origin.error("its group is unknown", "define it under `groups:`")
        for action in rule.allow.actions:
            if action in SERVER_ACTIONS and not for_server:
                raise rule.origin.error(
                    f"{action} belongs in a server policy",
                    "move it to the file at serve.policy.file",
                )
