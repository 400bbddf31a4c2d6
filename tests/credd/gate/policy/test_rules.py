"""A policy allows what its rules say and nothing else, and a mistake in one never passes."""

import itertools
import json
from types import SimpleNamespace

import pytest

from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.gate.identity.base import Identity
from omnigraph_credd.gate.policy import rules
from omnigraph_credd.gate.policy.rules import check_action
from omnigraph_credd.wire.errors import CredError
from tests.support.policies import GUARDED, PROTECTS_MAIN, SLIPS, load

ADA = Identity("ada", "static")


def policy(*rules, groups=None, protected=("main",)):
    """Each rule is a group, its actions, and any scope. Its id is its place in the list."""
    listed = [
        {"id": f"r{n}", "allow": {"actors": {"group": group}, "actions": actions.split(), **scope}}
        for n, (group, actions, scope) in enumerate(rules)
    ]
    file = {"groups": groups or {"g": ["ada"]}, "protected_branches": protected, "rules": listed}
    return load(json.dumps({"version": 1, **file}))


@pytest.mark.parametrize(
    ("scope", "covered"),
    [
        (None, {"main", "dev", None}),
        ("any", {"main", "dev", None}),
        ("protected", {"main"}),
        ("unprotected", {"dev"}),
    ],
)
def test_a_scope_covers_its_branches_and_only_any_covers_a_hidden_one(scope, covered):
    compiled = policy(
        ("g", "change", {"branch_scope": scope} if scope else {}),
        ("g", "branch_merge", {"target_branch_scope": scope} if scope else {}),
    )
    for judged, other in itertools.product(("main", "dev", None), repeat=2):
        for need in (Need("change", judged, other), Need("branch_merge", other, judged)):
            assert compiled.decide(ADA, need).allowed == (judged in covered), need
    assert compiled.warnings == []


def test_the_first_rule_that_allows_is_named_and_with_none_it_is_denied():
    compiled = policy(*[("g", "export", {})] * 2, *[("g", "read change", {})] * 10)
    decisions = [compiled.decide(ADA, Need(action)) for action in ("change", "export", "admin")]
    assert decisions == [(True, "r2"), (True, "r0"), (False, None)]
    assert compiled.actions == {"export", "read", "change"}
    assert load("version: 1").decide(ADA, Need("read")) == (False, None)


def test_an_actor_has_the_rights_of_the_groups_that_list_it_or_that_its_token_claims():
    groups = {"readers": ["ada", "bob", "cy"], "writers": ["ada"], "others": ["XX", ""]}
    compiled = policy(
        ("readers", "read", {}), ("writers", "change", {}), ("others", "export", {}), groups=groups
    )

    def rights(actor, *claimed):
        who = Identity(actor, "oidc", frozenset(claimed))
        return [a for a in ("read", "change", "export") if compiled.decide(who, Need(a)).allowed]

    assert rights("ada") == rights("cy", "writers") == ["read", "change"]
    assert rights("bob") == rights("cy") == rights("stranger", "readers", "unknown") == ["read"]
    assert rights("stranger") == rights("readers") == rights("stranger", "ada") == []
    assert (compiled.groups, compiled.actors) == (set(groups), {"ada", "bob", "cy", "XX", ""})


RULE = "version: 1\ngroups: {g: [a]}\nrules:\n- {id: r, allow: {actors: {group: g}, actions: [read]}}\n"
SECOND = "rules:\n- {id: r, allow: {actors: {group: g}, actions: [change]}}"


@pytest.mark.parametrize(
    ("old", "new", "says", "hint"),
    [
        ("version: 1", "version: 2", "expected 1", ""),
        ("version: 1", "", "'version' is missing", ""),
        ("rules", "rule", "unknown key", ""),
        ("rules", "protected_branches: ['main ']\nrules", "space around", "protect nothing"),
        ("rules", "protected_branches: ['']\nrules", "is blank", "protect nothing"),
        ("allow", "deny", "unknown key", ""),
        ("group: g", "group: h", "group is unknown", "under `groups:`"),
        ("read", "reed", "unknown action", "read, export"),
        ("read", "", "no action", "at least one"),
        ("[read]", "[read], target_branch_scope: any", "read cannot take", "of its own"),
        ("[read]", "[read, branch_merge], branch_scope: any", "merge cannot take", "of its own"),
        ("[read]", "[invoke_query], branch_scope: any", "cannot take", "of its own"),
        ("[read]", "[read], branch_scope: some", "expected any", ""),
        ("[read]", "[read], branch_scope: ", "has no value", "write any"),
        ("rules:", SECOND, "blank or repeated", "an id of its own"),
        ("id: r", "id: ' '", "blank or repeated", "an id of its own"),
        ("read", "graph_list", "graph_list belongs in a server policy", "serve.policy.file"),
    ],
)
def test_a_mistake_is_an_error_that_says_what_to_do(old, new, says, hint):
    with pytest.raises(CredError, match=says) as caught:
        load(RULE.replace(old, new), for_server=False)
    assert hint in caught.value.hint


def test_a_servers_policy_may_have_a_servers_actions():
    assert load(RULE, for_server=False).rules == ["r"]
    assert load(RULE.replace("read", "graph_list")).actions == {"graph_list"}


def test_a_caller_can_name_only_a_known_action():
    assert check_action("read") == "read"
    with pytest.raises(CredError, match="unknown action") as caught:
        check_action("reed")
    assert caught.value.code == "bad_request" and "read, export" in caught.value.hint


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_among_the_protected_branches_is_found_and_leaves_main_protected(slip):
    compiled = load(GUARDED.format(slip))
    assert SLIPS[slip] in compiled.slip.message
    assert compiled.slip.hint.startswith(("remove the spaces", "list whole names"))
    assert not compiled.decide(ADA, Need("change", "main")).allowed


def test_any_name_that_a_branch_can_have_may_be_protected():
    assert load(GUARDED.format("protected_branches: [release/1.0, é_-, 2024, .x, -y]")).slip is None
    assert load(RULE).slip is None


def test_each_of_several_branches_is_protected_whole():
    compiled = policy(("g", "change", {"branch_scope": "protected"}), protected=["a b", "c"])
    for branch, is_protected in (("a b", True), ("b", True), ("c", True), ("bc", False)):
        assert compiled.decide(ADA, Need("change", branch)).allowed == is_protected


def test_an_odd_member_earns_a_warning_and_an_empty_group_only_a_remark():
    compiled = policy(groups={"g": ["ada bob"], "empty": []}, protected=[])
    (warning,), (first, remark) = compiled.warnings, compiled.remarks
    assert "shut out" in warning and first == warning and "'empty' is empty" in remark


def test_an_unprotected_target_that_includes_main_earns_a_warning():
    rule = ("g", "branch_merge", {"target_branch_scope": "unprotected"})
    assert "includes main" in policy(rule, protected=[]).warnings[0]


@pytest.mark.parametrize(
    "line",
    [
        "protected_branches: [Main]",
        "protected_branches: [main.]",
        "protected_branches:",
        "  protected-branches: [main]",
    ],
)
def test_a_policy_whose_unprotected_branches_include_main_says_so(line):
    (warning,) = load(GUARDED.format(line)).warnings
    assert "includes main" in warning and load(GUARDED.format(PROTECTS_MAIN)).warnings == []


def test_cedar_is_given_only_the_few_rules_that_could_allow_the_request(monkeypatch):
    given, from_json = [], rules.cedarpy.PolicySet.from_json_str

    def counting(text):
        given.append(len(json.loads(text)["staticPolicies"]))
        return from_json(text)

    monkeypatch.setattr(rules.cedarpy, "PolicySet", SimpleNamespace(from_json_str=counting))
    teams = {f"team{n}": [f"u{n}", "admin"] for n in range(300)}
    for_teams = [(team, "read change", {"branch_scope": "unprotected"}) for team in teams]
    compiled = policy(*for_teams, ("team299", "change", {}), groups=teams)
    asked = (("u7", "dev"), ("u7", "main"), ("admin", "dev"), ("admin", "main"), ("nobody", "dev"))
    decided = [compiled.decide(Identity(who, "static"), Need("change", at)) for who, at in asked]
    assert [decision.rule for decision in decided] == ["r7", None, "r0", "r300", None]
    assert given == [1, 1, 2, 2]
