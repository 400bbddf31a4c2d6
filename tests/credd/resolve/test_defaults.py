"""The only server as the default, and `use SERVER`."""

import pytest

from tests.support.home import URL, write
from tests.support.terminal import converse

SHARED = {"OMNIGRAPH_BEARER_TOKEN": "shared"}
TWO = "servers: {prod: {url: 'https://prod.test'}, staging: {url: 'https://staging.test'}}\n"


@pytest.fixture
def two(home):
    write(home.credentials, "[prod]\ntoken = P\n[staging]\ntoken = S\n")
    home.config(TWO)


async def default_url(local, **options):
    return (await local.ok("locate", **options))["target"]["url"]


def test_after_the_readmes_login_commands_take_the_only_server(home, server):
    home.login(token="good", url=server.url)
    assert home.ok("token") == "good\n"
    assert "Ada" in home.ok("query", "people", "--graph", "kb")
    assert home.ok("use") == "The default is prod (your only server).\n"
    assert home.ok("status").endswith(", default: prod\n")
    assert converse(home, "status")[1].endswith("\nThe default is prod (your only server).\n")
    assert home.json("status")["default"]["source"] == "only_server"
    assert home.ok("use", "prod") == "Now using prod.\n"
    assert home.ok("use") == "The default is prod (chosen with `use`).\n"


@pytest.mark.parametrize("used", [None, "prod"])
async def test_neither_the_only_server_nor_a_used_one_is_the_active_server(local, home, used):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    if used:
        await local.ok("use", graph=used)
    assert await local.token(env=SHARED) == "!no_credential"
    assert await local.token("https://typed.test", env=SHARED) == "shared"


async def test_a_projects_only_server_is_no_default(local, home):
    home.project("servers: {theirs: {url: 'https://theirs.test'}}")
    assert (await local.ok("default"))["default"] is None
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    assert await default_url(local) == URL


async def test_having_one_server_refuses_no_project_that_worked_without_a_default(local, home):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    home.project("graphs: {g: {uri: 'https://theirs.test'}}\ndefaults: {graph: g}")
    reply = await local.ok("locate", env={"OMNIGRAPH_AGENT_MODE": "1"})
    assert (reply["target"]["url"], reply["warnings"]) == ("https://theirs.test", [])


async def test_a_graph_that_a_file_names_is_not_looked_for_on_the_only_server(local, home):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    home.project("defaults: {graph: typo}\naliases: {a: {graph: typo, query: q}}")
    assert await local.token() == "!unknown_graph"
    assert (await local.error("prepare_query", kind="alias", name="a"))["code"] == "unknown_graph"
    assert len((await local.ok("config_check"))["errors"]) == 2


async def test_use_switches_between_servers_and_their_graphs(local, two):
    assert "omnigraph-cred use SERVER" in (await local.error("get"))["hint"]
    for typed, url in (
        ("prod", "https://prod.test"),
        ("staging", "https://staging.test"),
        ("kb", "https://staging.test/graphs/kb"),
        ("hr", "https://staging.test/graphs/hr"),
        ("prod", "https://prod.test"),
        ("https://staging.test/graphs/kb", "https://staging.test/graphs/kb"),
        ("https://prod.test", "https://prod.test"),
    ):
        await local.ok("use", graph=typed)
        assert await default_url(local) == url
    assert await default_url(local, graph="kb") == "https://prod.test/graphs/kb"
    assert "did you mean 'staging'?" in (await local.error("use", graph="stagign"))["hint"]


async def test_a_word_that_was_a_graph_stays_one_and_a_slash_makes_it_the_server(local, home, two):
    home.config(TWO + "defaults: {server: prod}")
    reply = await local.ok("use", graph="staging")
    assert reply["graph"] == "prod/staging" and "use staging/" in reply["warnings"][0]
    assert "use staging/" in (await local.ok("use", graph="stagng"))["warnings"][0]
    await local.ok("use", graph="staging/")
    assert await local.token() == "S"
    home.config(TWO + "graphs: {prod: {server: staging}}")
    assert (await local.ok("use", graph="prod"))["graph"] == "prod"


async def test_a_used_server_beats_the_configs_default_graph_but_not_the_projects(local, home, two):
    home.config(TWO + "graphs: {kb: {server: prod}}\ndefaults: {graph: kb}")
    await local.ok("use", graph="staging")
    assert await local.token() == "S"
    home.project("defaults: {graph: kb}")
    assert "still wins" in (await local.ok("use", graph="staging"))["warnings"][0]
    assert await local.token() == "P"
    assert (await local.ok("default"))["default"]["source"] == "project"
    chosen = await local.ok("default", env={"OMNIGRAPH_SERVER": "staging"})
    assert (chosen["default"]["server"], chosen["default"]["source"]) == ("staging", "variable")


def test_use_breaks_a_tie_for_git_too_and_a_project_does_not(home):
    home.login("reader", "R")
    home.login("admin", "A")
    home.project("defaults: {server: admin}")
    assert home.token(URL) == "!ambiguous"
    for used, token in (("reader/", "R"), ("admin/kb", "A")):
        home.ok("use", used)
        assert home.token(URL) == home.git("get", url=URL)["password"] == token
    home.ok("use", "admin/")
    assert home.token(URL, env={"OMNIGRAPH_SERVER": "reader"}) == "R"


def test_bare_use_and_status_say_when_there_is_no_default(home, two):
    assert home.ok("use").startswith("There is no default")
    assert home.json("use") == {"default": None}
    assert "There is no default" in converse(home, "status")[1]
    home.config(TWO + "defaults: {graph: nowhere}")
    assert "the default cannot be used" in home.cred("status").stderr
    assert home.error("use", "")["code"] == "usage"
