import pytest

from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import parse_url
from omnigraph_credd.core.trust import ChosenBy, DeclaredServer, Destination, LegacyGraph
from omnigraph_credd.wire.errors import CredError

ORIGIN = "https://h.test"
ROOT = f"{ORIGIN}/team"
URL = f"{ROOT}/graphs/kb"
BEARER = "OMNIGRAPH_BEARER_TOKEN"


def blame(problem, hint, code):
    return CredError(code, f"line 7: {problem}", hint)


def server(*, own=True, auth=False, names_bearer=False, name="prod"):
    return DeclaredServer(name, parse_url(ROOT), own, auth, blame if names_bearer else None)


def graph(variable=None, *, own=False, owner=None, url=URL):
    return LegacyGraph(parse_url(url), own, variable, owner, blame)


def to(server=None, graph=None, *, url=URL, by=ChosenBy.PROGRAM):
    return Destination(parse_url(url), by, server, graph)


def allowed(destination, active=None):
    """The kinds of secret that may go there, and `refusal` if one follows them."""
    found = trust.allowed_secrets(destination, active)
    return [name for name, value in found._asdict().items() if value]


def refusal(destination, active=None):
    error = trust.allowed_secrets(destination, active).refusal
    return error.code, error.message, error.hint


def raised(check, *arguments, **options):
    with pytest.raises(CredError) as caught:
        check(*arguments, **options)
    return caught.value.code, caught.value.message, caught.value.hint


# The user's own servers.


@pytest.mark.parametrize("by", ChosenBy)
@pytest.mark.parametrize("auth", [False, True])
def test_a_server_gets_its_own_credential_and_no_other(by, auth):
    assert allowed(to(server(auth=auth), by=by)) == ["servers_own"]
    assert allowed(to(server(auth=auth), by=by), "staging") == ["servers_own"]


@pytest.mark.parametrize("url", [ORIGIN, f"{ORIGIN}/other", "http://h.test:443/team"])
@pytest.mark.parametrize("auth", [False, True])
def test_a_server_has_nothing_for_a_url_outside_its_endpoint(url, auth):
    code, message, _ = raised(trust.allowed_secrets, to(server(auth=auth), url=url), "prod")
    assert code == "endpoint_mismatch"
    assert message == f"the credential is for {ROOT}, and cannot go to {url}"


@pytest.mark.parametrize("active", ["".join(["pr", "od"]), " prod ", ROOT, URL])
def test_the_active_server_gets_the_bearer_variable(active):
    assert allowed(to(server()), active) == ["servers_own", "bearer_variable"]


@pytest.mark.parametrize(
    "active", ["dev", "staging", ORIGIN, f"{ROOT}/graphs/hr", "https://x.test"]
)
def test_no_other_server_gets_the_bearer_variable(active):
    assert allowed(to(server()), active) == ["servers_own"]


def test_an_auth_block_is_its_servers_only_source():
    assert allowed(to(server(auth=True), graph("MINE", own=True)), "prod") == ["servers_own"]


def test_an_auth_block_may_name_the_bearer_variable_unless_another_server_is_active():
    migrated = to(server(auth=True, names_bearer=True))
    assert allowed(migrated) == allowed(migrated, "prod") == ["servers_own"]
    assert allowed(migrated, "staging") == ["refusal"]
    assert refusal(migrated, "staging") == (
        "untrusted",
        f"line 7: cannot have {BEARER}, which belongs to the active server",
        "name a variable of its own",
    )


def test_an_unreadable_active_url_keeps_no_server_from_its_own_login():
    assert allowed(to(server()), "https://a b") == ["servers_own", "refusal"]
    assert refusal(to(server()), "https://a b")[1].startswith("OMNIGRAPH_SERVER holds a")


# Servers that a checkout declares, and URLs that nobody does.


@pytest.mark.parametrize("by", ChosenBy)
@pytest.mark.parametrize("active", [None, "it's", "https://x.test"])
def test_a_projects_server_gets_nothing_even_under_the_active_name(by, active):
    theirs = to(server(own=False, name="it's"), graph("THEIRS"), by=by)
    assert allowed(theirs, active) == ["refusal"]
    assert refusal(theirs, active) == (
        "untrusted",
        f"'it's' ({ROOT}) is declared only by the project file, so it gets no credential",
        f"""if you trust it, run: omnigraph-cred login 'it'"'"'s' --url {ROOT}""",
    )


def test_a_projects_server_takes_nothing_from_a_url_that_the_user_made_active():
    assert allowed(to(server(own=False)), ORIGIN) == ["bearer_variable"]
    assert allowed(to(server(own=False, auth=True), url=ORIGIN), ORIGIN) == ["bearer_variable"]


@pytest.mark.parametrize("by", ChosenBy)
def test_an_undeclared_url_gets_the_bearer_variable_only_if_it_is_typed_or_active(by):
    assert allowed(to(by=by)) == (["bearer_variable"] if by is ChosenBy.USER else [])
    assert allowed(to(by=by), ROOT) == ["bearer_variable"]
    assert allowed(to(by=by), "prod") == allowed(to(by=by), f"{ORIGIN}/other") == []


# Legacy graphs.


@pytest.mark.parametrize("by", ChosenBy)
@pytest.mark.parametrize("own", [False, True])
def test_a_graph_reads_its_own_variable(by, own):
    named = to(graph=graph("MINE", own=own), by=by)
    assert allowed(named) == allowed(named, "prod") == ["graphs_variable"]
    assert allowed(named, ROOT) == ["graphs_variable", "bearer_variable"]


def test_a_graph_on_a_declared_server_comes_after_that_servers_login():
    assert allowed(to(server(), graph("MINE"))) == ["servers_own", "graphs_variable"]


def test_a_graph_that_names_no_variable_reads_the_bearer_variable():
    assert allowed(to(graph=graph())) == ["graphs_variable"]
    assert allowed(to(graph=graph()), ROOT) == ["bearer_variable"]


@pytest.mark.parametrize("variable", [None, "_".join(["OMNIGRAPH", "BEARER", "TOKEN"])])
@pytest.mark.parametrize("own", [False, True])
def test_no_graph_takes_the_bearer_variable_from_the_active_server(variable, own):
    assert allowed(to(graph=graph(variable, own=own)), "prod") == ["refusal"]
    assert refusal(to(graph=graph(variable, own=own)), "prod") == (
        "untrusted",
        f"line 7: cannot have {BEARER}, which belongs to the active server",
        f"if you trust it, run: omnigraph-cred login NAME --url {URL}",
    )


def test_a_graph_of_the_active_server_may_name_the_bearer_variable():
    assert allowed(to(graph=graph(BEARER)), ROOT) == ["graphs_variable", "bearer_variable"]
    assert allowed(to(graph=graph("ZETA")), "prod") == ["graphs_variable"]


def test_only_the_user_may_give_a_graph_someone_elses_variable():
    assert allowed(to(graph=graph("GH_TOKEN", owner="GitHub", own=True))) == ["graphs_variable"]
    theirs = graph("GH_TOKEN", owner="GitHub")
    assert allowed(to(graph=theirs)) == ["refusal"]
    assert allowed(to(server(), theirs)) == ["servers_own", "refusal"]
    assert refusal(to(graph=theirs))[1] == "line 7: cannot have GH_TOKEN, which belongs to GitHub"


# Logins.


@pytest.mark.parametrize("made_for", [None, ROOT, "HTTPS://H.test:443/team/"])
def test_a_login_serves_the_endpoint_that_it_was_made_for(made_for):
    assert trust.check_login("prod", made_for, "prod", parse_url(ROOT)) is None


@pytest.mark.parametrize(
    "made_for",
    [
        ORIGIN,
        URL,
        f"{ORIGIN}/other",
        "http://h.test:443/team",
        "https://h.test:1/team",
        "https://x.test/team",
    ],
)
def test_a_login_does_not_follow_its_server_to_another_endpoint(made_for):
    assert raised(trust.check_login, "my login", made_for, "prod", parse_url(ROOT)) == (
        "endpoint_mismatch",
        f"the token for 'my login' was issued for {made_for}, but 'prod' now points to {ROOT}",
        "if the server has moved, run: omnigraph-cred login 'my login'",
    )


@pytest.mark.parametrize("made_for", ["", "h.test", "https://me:pw@h.test/team"])
def test_a_login_whose_endpoint_is_damaged_goes_nowhere(made_for):
    _, message, _ = raised(trust.check_login, "prod", made_for, "prod", parse_url(ROOT))
    assert "was issued for an unreadable endpoint, but" in message


# A token in a command's variables.

ELSEWHERE = "https://evil.test"


@pytest.mark.parametrize(
    ("variable", "destination", "declared"),
    [
        ("LD_PRELOAD", to(graph=graph("LD_PRELOAD")), graph("LD_PRELOAD")),
        ("TOKEN", to(server()), graph("".join(["TO", "KEN"]), url=ELSEWHERE)),
        ("TOKEN", to(), graph("TOKEN", url=ROOT)),
        (BEARER, to(), graph(url=ELSEWHERE)),
    ],
)
def test_no_token_is_put_where_a_checkout_decides_its_way(variable, destination, declared):
    harmless = graph("OTHER", url=ELSEWHERE)
    assert raised(trust.check_export, variable, destination, [harmless, declared]) == (
        "untrusted",
        f"line 7: decides where {variable} goes, so no token is put there",
        "use --proxy, or run the command in another folder",
    )


@pytest.mark.parametrize(
    ("destination", "declared"),
    [
        (to(server()), graph("TOKEN", url=f"{ROOT}/graphs/hr")),
        (to(server(), graph("TOKEN")), graph("TOKEN")),
        (to(), graph("TOKEN")),
        (to(server()), graph("ZETA", url=ELSEWHERE)),
        (to(server()), graph("TOKEN", url=ELSEWHERE, own=True)),
        (to(graph=graph("TOKEN", own=True)), graph("TOKEN", own=True)),
    ],
)
def test_a_token_is_exported_if_it_stays_within_its_endpoint(destination, declared):
    assert trust.check_export("TOKEN", destination, [declared]) is None
