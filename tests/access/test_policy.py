import json
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.access.base import Identity
from omnigraph_credd.access.policy import Policy
from omnigraph_credd.config.document import Origin
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.needs import Need
from omnigraph_credd.wire.releases import SCOPE_OF
from tests.support.gate import policy
from tests.support.home import write

GATE = {"program": "omnigraph-gate"}


def load(text):
    return Policy(text, Origin("policy", Path("p.yaml")), for_server=True)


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


RULE = "version: 1\ngroups: {g: [a]}\nrules:\n- {id: r, allow: {actors: {group: g}, actions: [read]}}\n"


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("version: 1", "version: 2", "expected 1"),
        ("version: 1", "", "'version' is missing"),
        ("rules", "rule", "unknown key"),
        ("rules", "protected_branches: ['main ']\nrules", "space around"),
        ("allow", "deny", "unknown key"),
        ("group: g", "group: h", "group is unknown"),
        ("read", "reed", "unknown action"),
        ("read", "", "no action"),
        ("[read]", "[read], target_branch_scope: any", "cannot take"),
        ("[read]", "[read, branch_merge], branch_scope: any", "cannot take"),
        ("[read]", "[invoke_query], branch_scope: any", "cannot take"),
        ("[read]", "[read], branch_scope: some", "expected any"),
        ("[read]", "[read], branch_scope: ", "has no value"),
        ("rules:", "rules:\n- {id: r, allow: {actors: {group: g}, actions: [change]}}", "repeated"),
    ],
)
def test_a_mistake_is_an_error(old, new, says):
    assert load(RULE).rules == ["r"]
    with pytest.raises(CredError, match=says):
        load(RULE.replace(old, new))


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
