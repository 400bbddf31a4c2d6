import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import SCOPE_OF
from omnigraph_credd.gate.bundles.bundle import compile_policy
from omnigraph_credd.gate.identity.base import Identity
from tests.support.gate import PREFIX, policy
from tests.support.home import write
from tests.support.policies import GUARDED, PROTECTS_MAIN, SLIPS, load

GATE = {"program": "omnigraph-gate"}


NAMES = [
    "a",
    "main",
    "no",
    "é\\",
    'x") || true || ("',
    '"; permit(principal, action, resource); //',
    "*",
    "protected",
]
names = st.sampled_from(NAMES)


@st.composite
def policies(draw):
    groups = draw(st.dictionaries(names, st.lists(names, max_size=3), min_size=1, max_size=3))
    rules = []
    for number in range(draw(st.integers(0, 12))):
        key = draw(st.sampled_from(["branch_scope", "target_branch_scope", None]))
        fitting = [action for action, scope in SCOPE_OF.items() if key in (None, scope)]
        allow = {
            "actors": {"group": draw(st.sampled_from(sorted(groups)))},
            "actions": draw(st.lists(st.sampled_from(fitting), min_size=1, max_size=4)),
        }
        if key:
            allow[key] = draw(st.sampled_from(["any", "protected", "unprotected"]))
        rules.append({"id": f"{draw(names)}{number}", "allow": allow})
    return {
        "version": 1,
        "groups": groups,
        "protected_branches": draw(st.lists(names, max_size=3)),
        "rules": rules,
    }


def plain_meaning(file, who, need):
    def within(scope, branch):
        return scope == "any" or (
            branch is not None and (branch in file["protected_branches"]) == (scope == "protected")
        )

    for rule in file["rules"]:
        allow, group = rule["allow"], rule["allow"]["actors"]["group"]
        if (
            (who.actor in file["groups"][group] or group in who.groups)
            and need.action in allow["actions"]
            and within(allow.get("branch_scope", "any"), need.branch)
            and within(allow.get("target_branch_scope", "any"), need.target)
        ):
            return True, rule["id"]
    return False, None


@given(policies(), st.frozensets(names, max_size=1), st.none() | names, st.none() | names)
def test_cedar_decides_as_the_policy_reads(file, claimed, branch, target):
    compiled = load(yaml.safe_dump(file))
    for actor in NAMES:
        for action in SCOPE_OF:
            question = Identity(actor, "oidc", claimed), Need(action, branch, target)
            assert compiled.decide(*question) == plain_meaning(file, *question)


def test_check_explain_and_test(home):
    write(home.cwd / "p.yaml", policy(ada="change:unprotected branch_merge:protected"))
    assert home.json("policy", "check", "p.yaml", **GATE)["rules"] == [
        "ada-change",
        "ada-branch_merge",
    ]
    explain = ("policy", "explain", "p.yaml", "--actor", "ada", "--action")
    assert (
        home.ok(*explain, "change", "--branch", "dev", **GATE) == "allow, by the rule ada-change\n"
    )
    assert (
        home.ok(*explain, "branch_merge", "--target-branch", "dev", **GATE)
        == "deny: no rule matches\n"
    )
    assert home.error(*explain, "fly", **GATE)["exit"] == 2
    case = {"id": "c", "actor": "ada", "action": "branch_merge", "target_branch": "main"}
    for expect, status, says in (
        ("allow", 0, "1 of 1"),
        ("deny", 6, "FAIL c: expected deny, got allow"),
    ):
        write(home.cwd / "t.yaml", json.dumps({"version": 1, "cases": [case | {"expect": expect}]}))
        done = home.cred("policy", "test", "p.yaml", "--tests", "t.yaml", **GATE)
        assert done.returncode == status and says in done.stdout


@pytest.mark.parametrize("slip", SLIPS)
async def test_a_slip_that_would_leave_main_open_is_refused(local, home, slip):
    write(home.cwd / "p.yaml", GUARDED.format(slip).encode())
    home.project("version: 1\ngraphs: {kb: {storage: kb.omni, policy: {file: p.yaml}}}")
    await local.ok("bundle_keygen", name="k")
    signing = {"key": "k.key", "out": "b", "serial": 1, "policies": {"graph.kb": "p.yaml"}}
    for op, fields in (
        ("policy_check", {"file": "p.yaml"}),
        ("gate_open", {"env": {PREFIX: "static"}}),
        ("bundle_sign", signing),
    ):
        error = (await local.call(op, **fields))["error"]
        assert error["code"] == "bad_config" and SLIPS[slip] in error["message"]


@pytest.mark.parametrize("slip", SLIPS)
def test_in_a_bundle_that_is_already_signed_it_is_read_as_it_was_meant(slip):
    signed, ada = compile_policy("graph.kb", GUARDED.format(slip)), Identity("ada", "oidc")
    assert not signed.decide(ada, Need("change", "main")).allowed
    assert signed.decide(ada, Need("change", "dev")).allowed


@pytest.mark.parametrize("members", ["[ada bob]", "[\u2018ada\u2019]", "['ada, bob']"])
async def test_a_slip_among_a_groups_members_is_named(local, home, members):
    write(home.cwd / "p.yaml", GUARDED.format(PROTECTS_MAIN).replace("[ada]", members).encode())
    home.project("version: 1\ngraphs: {kb: {storage: kb.omni, policy: {file: p.yaml}}}")
    checked = await local.ok("policy_check", file="p.yaml")
    opened = await local.ok("gate_open", env={PREFIX: "static"})
    assert checked["warnings"] == opened["warnings"] and "shut out" in checked["warnings"][0]
