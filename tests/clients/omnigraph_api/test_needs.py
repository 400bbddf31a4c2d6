"""From fields to grants. `test_routes` has an example for each route."""

import pytest

from omnigraph_cred.omnigraph_api import contracts, needs
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import SCOPE_OF, SERVER_ACTIONS

DRY_RUN = {"source": "a", "dry_run": True}


@pytest.mark.parametrize(
    ("needed", "fields", "why"),
    [
        (needs.read, {"branch": " main"}, "'branch' must be a name"),
        (needs.read, {"branch": ["dev"]}, "'branch' must be a name"),
        (needs.read, {"snapshot": ""}, "'snapshot' must be a name"),
        (needs.read, {"branch": "a", "snapshot": "s"}, "give 'branch' or 'snapshot', not both"),
        (needs.change, {"branch": "a", "snapshot": "s"}, "not both"),
        (needs.create, {}, "'name' is missing"),
        (needs.create_from_branch_or_commit, {"from_commit": "c"}, "'name' is missing"),
        (needs.create_from_branch_or_commit, {"from": "a", "from_commit": "c"}, "not both"),
        (needs.delete, {}, "'branch' is missing"),
        (needs.merge, {"target": "a"}, "'source' is missing"),
        (needs.merge, {"source": "a", "delete_branch": "yes"}, "must be true or false"),
        (needs.merge_or_dry_run, {"source": "a", "dry_run": 0}, "must be true or false"),
        (needs.merge_or_dry_run, DRY_RUN | {"delete_branch": True}, "'dry_run' cannot go with"),
        (needs.merge_or_dry_run, DRY_RUN | {"as_commit": True}, "'dry_run' cannot go with"),
        (needs.diff_points, {"from": "a"}, "'to' is missing"),
        (needs.diff_points, {"to": "a"}, "'from' is missing"),
        (needs.access_questions, {"target_branch": "a"}, "'target_branch' needs 'branch'"),
    ],
)
def test_fields_that_leave_a_doubt_are_refused(needed, fields, why):
    with pytest.raises(Refusal, match=why) as caught:
        needed(fields)
    assert caught.value.status == 400


def test_a_switch_that_is_off_is_like_none():
    off = {"source": "a", "dry_run": False, "delete_branch": False}
    assert needs.merge_or_dry_run(off) == [Need("branch_merge", "a", "main")]


def test_a_new_branch_starts_from_main_unless_another_is_named():
    for named, start in (({}, "main"), ({"from": "a"}, "a")):
        expected = Need("branch_create", start, "b")
        assert needs.create_from_branch_or_commit({"name": "b", **named}) == [expected]
        assert needs.fork({"branch": "b", **named}) == expected


@pytest.mark.parametrize(
    ("mutates", "may_match", "actions"),
    [
        (False, True, ["read"]),
        (True, False, ["change"]),
        (True, True, ["change", "read"]),
        (None, False, ["read", "change"]),
    ],
)
def test_a_stored_query_needs_all_that_it_may_do(mutates, may_match, actions):
    needed = needs.of_stored_query(mutates, may_match=may_match)({"branch": "dev"})
    assert needed == [Need(action, "dev") for action in actions]


def test_only_a_release_that_is_known_to_lack_gq_3_is_believed_not_to_match():
    def may_match(version):
        return contracts.mutations_may_match(b'{"version": %s}' % version)

    assert not any(map(may_match, (b'"0.14.0"', b'"0.17.1"', b'"0.17.12"')))
    assert all(map(may_match, (b'"0.18.0"', b'"0.170.0"', b'"0.17.1+dev"', b"null", b"")))
    assert all(map(contracts.mutations_may_match, (b"", b"{}", b"[]")))


def test_a_deployment_needs_to_read_main_and_to_apply_a_schema_to_it():
    assert set(needs.DEPLOY_TO_GRAPH) == {Need("read", "main"), Need("schema_apply", None, "main")}


def test_access_asks_of_each_action_in_the_scope_that_a_rule_for_it_takes():
    with_no_route = {"branch_claim", "reclaim", "admin"}
    actions = SCOPE_OF.keys() - with_no_route - set(SERVER_ACTIONS)
    between = {Need(action, "a", "b") for action in ("branch_create", "branch_merge")}
    of_one = {
        Need(action, "a") if SCOPE_OF[action] == "branch_scope" else Need(action, None, "a")
        for action in actions - {"invoke_query", "branch_create", "branch_merge"}
    }
    for fields, expected in (
        ({}, set()),
        ({"branch": "a"}, of_one),
        ({"branch": "a", "target_branch": "b"}, of_one | between),
    ):
        asked = {name: set(each) for name, each in needs.access_questions(fields).items()}
        assert asked == {"graph_wide": set(map(Need, actions)), "actions": expected}
