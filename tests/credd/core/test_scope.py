import pytest

from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import SCOPE_OF
from omnigraph_credd.core.scope import Intent, Scope

ROUTE = "POST /route"
# They sort on both sides of `work`, and one begins with it.
OTHER_BRANCHES = ["main", "dev", "work/2", "zeta", "Work", ""]


def lease(**terms):
    return Scope(name="prod/kb", server="prod", graph="kb", **terms)


def forbidden(scope, *needs, **intent):
    """What the lease forbids of this request, or None."""
    verdict = scope.check(Intent(ROUTE, **intent), needs)
    return verdict and verdict.what


def fresh(text):
    """An equal text that is another object, as one from the socket is."""
    return text.encode().decode()


def read(branch):
    return Need(fresh("read"), branch and fresh(branch))


def change(branch):
    return Need(fresh("change"), branch and fresh(branch))


def test_a_lease_changes_its_own_branch():
    assert forbidden(lease(write="work"), change("work")) is None


@pytest.mark.parametrize("branch", OTHER_BRANCHES)
@pytest.mark.parametrize("pin", [None, "dev"])
def test_a_lease_changes_no_other_branch_not_even_the_one_that_it_reads(branch, pin):
    scope = lease(write="work", branch=pin)
    assert forbidden(scope, change(branch)) == f"changing branch '{branch}'"


def test_a_change_has_to_show_its_branch():
    assert forbidden(lease(write="work"), change(None)) == "a change that does not show its branch"


@pytest.mark.parametrize("branch", ["work", None])
def test_a_lease_with_no_branch_to_write_changes_nothing(branch):
    assert forbidden(lease(branch="work"), change(branch)) == "changing the graph"


@pytest.mark.parametrize("branch", [*OTHER_BRANCHES, None])
def test_a_lease_with_no_pin_reads_every_branch(branch):
    assert forbidden(lease(write="work"), read(branch), snapshot="s2") is None


@pytest.mark.parametrize("branch", OTHER_BRANCHES)
@pytest.mark.parametrize("pin", [{"branch": "base"}, {"snapshot": "s2"}])
def test_a_pinned_lease_reads_no_other_branch(branch, pin):
    scope = lease(write="work", **pin)
    assert forbidden(scope, read(branch), snapshot="s2") == f"reading branch '{branch}'"
    assert forbidden(scope, read("work")) is None
    assert forbidden(scope, read(None)) == "a read that may show any branch"


def test_a_pinned_lease_reads_its_pin_and_no_other_snapshot():
    assert forbidden(lease(branch="base"), read("base")) is None
    assert forbidden(lease(snapshot="s2"), read(None), snapshot=fresh("s2")) is None
    for scope in (lease(branch="base"), lease(snapshot="s2")):
        for other in ("s1", "s3"):
            assert forbidden(scope, read(None), snapshot=other) == f"reading snapshot '{other}'"


def test_every_need_has_to_pass_and_the_first_refusal_is_told():
    needs = read("work"), change("work"), change("main"), change("dev")
    assert forbidden(lease(write="work"), *needs) == "changing branch 'main'"


@pytest.mark.parametrize("action", sorted({*SCOPE_OF, "zap"} - {"read", "change", "invoke_query"}))
def test_every_other_action_is_forbidden_even_on_the_leases_own_branch(action):
    in_words = {
        "branch_merge": "merging a branch",
        "branch_create": "creating a branch",
        "branch_delete": "deleting a branch",
        "schema_apply": "applying a schema",
        "export": "exporting the graph",
        "commit_publish": "publishing a commit",
        "commit_drop": "dropping a commit",
        "maintain": "maintaining the graph",
        "config_manage": "managing the cluster",
    }
    told = forbidden(lease(write="work"), Need(action, "work", "work"))
    assert told == in_words.get(action, f"the action '{action}'")


def test_a_request_whose_needs_are_unknown_is_forbidden():
    assert forbidden(lease(write="work")) == f"the route {ROUTE}"


@pytest.mark.parametrize("kind", ["inline", "stored", "other"])
def test_no_request_has_the_server_fetch_a_uri(kind):
    told = forbidden(lease(write="work"), change("work"), kind=kind, fetches=True)
    assert told == "having the server fetch a URI"


@pytest.mark.parametrize("kind", ["public", "catalog", "schema"])
def test_what_belongs_to_no_branch_is_read_under_any_pin(kind):
    assert forbidden(lease(branch="work"), read("main"), kind=fresh(kind)) is None


def test_a_list_of_queries_allows_only_those():
    scope, invoke = lease(queries=("people",), write="work"), Need(fresh("invoke_query"))
    stored = fresh("stored")
    assert forbidden(scope, invoke, read("main"), kind=stored, query="people") is None
    assert forbidden(scope, invoke, kind=stored, query="pay") == "the stored query 'pay'"
    assert forbidden(scope, read("main"), kind=fresh("inline"), query="people") == "inline GQ"
    assert forbidden(scope, read("main"), query="people") == f"the route {ROUTE}"
    assert forbidden(scope, read("main"), kind="schema") == f"the route {ROUTE}"
    assert forbidden(scope, kind="catalog") is forbidden(scope, kind="public") is None


def test_stored_only_allows_any_stored_query_and_nothing_else():
    scope, invoke = lease(stored_only=True), Need("invoke_query")
    assert forbidden(scope, invoke, read("main"), kind="stored", query="pay") is None
    assert forbidden(scope, read("main"), kind="inline") == "inline GQ"
    assert forbidden(scope, read("main"), kind="schema") == f"the route {ROUTE}"


def test_stored_only_does_not_widen_a_list_of_queries():
    scope = lease(stored_only=True, queries=("people",))
    told = forbidden(scope, Need("invoke_query"), kind="stored", query="pay")
    assert told == "the stored query 'pay'"


def test_a_listed_query_is_still_held_to_the_branch():
    scope, needs = lease(queries=("add",), write="work"), (Need("invoke_query"), change("main"))
    assert forbidden(scope, *needs, kind="stored", query="add") == "changing branch 'main'"


@pytest.mark.parametrize(
    ("terms", "need", "snapshot", "told"),
    [
        ({}, change("x"), None, "changing the graph; it allows reading prod/kb"),
        (
            {"branch": "base", "write": "my work"},
            change("x"),
            None,
            "changing branch 'x'; it allows reading prod/kb on branch 'base', and changing its branch 'my work'; pass --branch 'my work'",
        ),
        (
            {"branch": "base"},
            read("x"),
            None,
            "reading branch 'x'; it allows reading prod/kb on branch 'base'; pass --branch base",
        ),
        (
            {"snapshot": "s 1"},
            read(None),
            "s2",
            "reading snapshot 's2'; it allows reading prod/kb at snapshot 's 1'; pass --snapshot 's 1'",
        ),
    ],
)
def test_a_refusal_tells_an_agent_how_to_correct_its_request(terms, need, snapshot, told):
    scope = lease(**terms)
    verdict = scope.check(Intent(ROUTE, snapshot=snapshot), [need])
    assert scope.explain(verdict) == f"this lease forbids {told}"


def test_a_scope_names_its_queries():
    told = str(lease(queries=("b", "a")))
    assert told == "reading prod/kb, only through these stored queries: a, b"
    assert str(lease(stored_only=True)) == "reading prod/kb, only through stored queries"
