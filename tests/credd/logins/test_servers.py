"""`server list`, `remove` and `rename`, and two servers with one URL."""

import json
import threading

import pytest
import trio

from tests.support.home import URL, write
from tests.support.lease import Agent
from tests.support.newer_install import https_server, install_newer_cli
from tests.support.providers import ScriptedProvider
from tests.support.terminal import converse

CONFIG = """\
# Mine.
servers:
  prod:  # The big one.
    url: https://graph.example.com
  production: {url: "https://other.test"}
defaults: {server: prod, graph: prod/kb}
graphs:
  kb: {server: prod}
  theirs: {server: production}
aliases:
  a: {server: prod, graph: kb, query: prod}
  b: {graph: prod/hr, query: q}
profiles:
  prod: {server: prod}
"""


def test_a_typo_is_pointed_out_listed_and_removed(home):
    home.login()
    assert "server remove prdo" in home.login("prdo", "again").stderr
    home.login("orphan", "O", None)
    assert [line.split() for line in home.ok("server", "list").splitlines()[1:]] == [
        ["orphan", "-", "bearer", "file"],
        ["prdo", URL, "bearer", "file"],
        ["prod", URL, "bearer", "file"],
    ]
    assert home.token(URL) == "!ambiguous"
    for name in ("prdo", "orphan"):
        assert home.ok("server", "remove", name) == f"Removed {name}, and erased its login.\n"
    assert home.token(URL) == "T" and home.holders("again") == []
    assert home.error("server", "remove", "prdo")["code"] == "unknown_server"


def test_a_server_with_no_credential_never_makes_a_url_ambiguous(home, store):
    home.login("a-typo", "again")
    home.login()
    home.ok("logout", "a-typo")
    request = json.dumps({"version": 1, "purpose": "data", "endpoint": URL})
    assert home.token(f"{URL}/graphs/kb") == "T"
    assert home.git("get", url=URL)["password"] == "T"
    assert '"token":"T"' in home.ok("helper", input=request)
    home.ok("logout", "prod")
    assert home.token(URL) == "!no_credential"


@pytest.mark.parametrize(
    ("auth", "env", "expected"),
    [
        (None, {"OMNIGRAPH_TOKEN_TWIN": "x"}, "!ambiguous"),
        (None, {"OMNIGRAPH_SERVER": "twin", "OMNIGRAPH_BEARER_TOKEN": "x"}, "x"),
        (None, {"OMNIGRAPH_SERVER": "twin"}, "!no_credential"),
        (None, {"OMNIGRAPH_BEARER_TOKEN": "x"}, "T"),
        ({"bearer": {"token": {"command": ["true"]}}}, {}, "!ambiguous"),
        ({"none": {}}, {}, "T"),
        ({"oauth": {"issuer": "https://id.test", "client_id": "c"}}, {}, "T"),
    ],
)
async def test_a_variable_or_a_source_is_a_credential_too(local, home, auth, env, expected):
    home.config(json.dumps({"servers": {"prod": {"url": URL}, "twin": {"url": URL, "auth": auth}}}))
    write(home.credentials, "[prod]\ntoken = T\n")
    assert await local.token(url=URL, env=env) == expected


def test_a_login_in_a_locked_vault_still_counts(home):
    home.login("reader", "R")
    home.ok("vault", "init", input="pass\n")
    home.login("admin", "A")
    home.ok("lock")
    assert home.token(URL) == "!ambiguous"


def test_rename_moves_the_login_and_every_mention_and_keeps_the_rest(home, store):
    path = home.config(CONFIG)
    home.login(url=None)
    home.ok("use", "prod/hr")
    assert home.ok("server", "rename", "prod", "live") == "Renamed prod to live.\n"
    expected = CONFIG.replace("server: prod,", "server: live,").replace("prod/", "live/")
    expected = expected.replace("server: prod}", "server: live}").replace("prod:  #", "live:  #")
    assert path.read_text() == expected
    assert (home.token("live"), home.token(), home.token("prod")) == ("T", "T", "!unknown_server")
    assert home.json("use")["default"]["url"] == f"{URL}/graphs/hr"
    rows = home.json("server", "list")["servers"]
    assert [(row["name"], row["store"]) for row in rows] == [("live", store), ("production", None)]


def test_rename_and_remove_keep_the_newer_form_one_that_omnigraph_reads(home):
    install_newer_cli(home)
    with https_server(home, token="T") as server:
        home.env["SSL_CERT_FILE"] = home.path / "ca.pem"
        home.login(url=server.url)
        home.login("extra", "X", "https://extra.test")
        path = home.path / "config.yaml"
        path.write_text(path.read_text() + "defaults: {target: extra}\n")
        assert "would refuse the name" in home.error("server", "rename", "prod", "1st")["message"]
        home.ok("server", "rename", "prod", "live")
        home.ok("server", "remove", "extra")
        done = home.run("omnigraph", "query", "people", "--target", "live", "--graph", "kb")
        assert "Ada" in done.stdout, done.stderr
    assert "extra" not in path.read_text()


def test_a_target_whose_token_omnigraph_keeps_is_left_to_omnigraph(home):
    target = {
        "kind": "server",
        "endpoint": URL,
        "auth": {"provider": "token", "source": {"store": {}}},
    }
    home.config(json.dumps({"version": 1, "targets": {"prod": target}}))
    for command in (("rename", "prod", "live"), ("remove", "prod")):
        assert "omnigraph keeps the token" in home.error("server", *command)["message"]


def test_a_source_that_names_the_login_in_the_keychain_follows_it(home, keychain):
    home.login()
    auth = {"bearer": {"token": {"keychain": "omnigraph:prod"}}}
    write(home.path / "credd.yaml", json.dumps({"servers": {"twin": {"url": URL, "auth": auth}}}))
    home.ok("server", "rename", "prod", "live")
    assert home.token("twin") == "T" and keychain.items("omnigraph:prod") == 0


@pytest.mark.parametrize(
    ("new", "said"),
    [
        ("other", "there is already a server 'other'"),
        ("prod", "there is already a server 'prod'"),
        ("orphan", "a token is already stored under 'orphan'"),
        ("leftover", "has a leftover entry for 'leftover'"),
        ("a/b", "a name cannot be"),
    ],
)
async def test_a_rename_onto_a_name_in_use_changes_nothing(local, home, new, said):
    await local.ok("store", server="prod", url=URL, token="T")
    await local.ok("store", server="other", url="https://other.test", token="O")
    await local.ok("store", server="orphan", token="kept")
    write(home.path / "credd.yaml", "servers: {leftover: {auth: {bearer: {token: {env: X}}}}}")
    files = [home.credentials, home.path / "config.yaml"]
    before = [path.read_text() for path in files]
    assert said in (await local.error("server_rename", server="prod", to=new))["message"]
    assert [path.read_text() for path in files] == before


def test_a_rename_needs_the_vault_open_and_changes_nothing_without_it(home):
    home.ok("vault", "init", input="pass\n")
    home.login()
    home.ok("lock")
    assert home.error("server", "rename", "prod", "live")["code"] == "locked"
    assert (
        converse(home, "server", "rename", "prod", "live", answers=[("Passphrase: ", "pass\n")])[0]
        == 0
    )
    assert home.token("live") == "T"


async def test_a_rename_waits_for_a_refresh_and_takes_the_new_refresh_token(local, home, nursery):
    with ScriptedProvider() as provider:
        oauth = {"issuer": provider.url, "client_id": "c"}
        home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": {"oauth": oauth}}}}))
        entry = f"token = old\nrefresh_token = spent\nexpires_at = 1\nissuer = {provider.url}"
        write(home.credentials, f"[prod]\n{entry}\nclient_id = c\n")
        asked, may_answer = threading.Event(), threading.Event()

        def slowly():
            asked.set()
            may_answer.wait(30)
            return provider.tokens()

        provider.answers["/token"] = [slowly]
        nursery.start_soon(local.token, "prod")
        await trio.to_thread.run_sync(asked.wait)
        threading.Timer(0.3, may_answer.set).start()
        await local.ok("server_rename", server="prod", to="live")
        assert await local.token("live") == "access-1" and len(provider.forms("/token")) == 1
    assert "refresh-1" in home.credentials.read_text()
    assert "[prod]" not in home.credentials.read_text()


def test_a_rename_says_what_it_cannot_change(home):
    home.login()
    home.project("graphs: {kb: {server: prod}}")
    env = {"OMNIGRAPH_TOKEN_PROD": "x", "OMNIGRAPH_TOKEN_LIVE": "y", "OMNIGRAPH_SERVER": "prod"}
    said = home.cred("server", "rename", "prod", "live", env=env).stderr
    assert "variable is now OMNIGRAPH_TOKEN_LIVE" in said and "from now on goes to" in said
    assert "OMNIGRAPH_SERVER still says" in said and "graphs.kb.server: this still names" in said


def test_a_lease_holds_off_a_rename_and_ends_with_a_removal(home, upstream):
    home.login(url=upstream.url)
    Agent(home)
    assert "has a lease" in home.error("server", "rename", "prod", "live")["message"]
    home.ok("server", "remove", "prod")
    assert home.json("leases")["leases"] == []


def test_remove_is_refused_while_entries_need_the_server_and_then_takes_the_defaults(home):
    path = home.config(CONFIG)
    home.login(url=None)
    error = home.error("server", "remove", "prod")
    assert "aliases.a, aliases.b, graphs.kb, profiles.prod" in error["message"]
    assert path.read_text() == CONFIG and home.token("prod") == "T"

    home.config(CONFIG.partition("graphs:")[0].replace("prod/kb", "kb"))
    home.ok("use", "prod/hr")
    home.ok("server", "remove", "prod")
    assert home.json("use")["default"]["server"] == "production"
    assert "# The big one." in path.read_text()
    assert not (home.path / "state" / "active.yaml").exists()


def test_remove_revokes_a_sign_in_and_takes_its_auth_block(home):
    with ScriptedProvider() as provider:
        home.ok("login", "work", "--url", URL, "--issuer", provider.url, "--client-id", "c")
        assert home.json("server", "remove", "work")["revoked"] is True
    assert home.login("work").returncode == 0 and home.token("work") == "T"


def test_at_a_terminal_remove_asks_before_it_erases_a_login(home):
    home.login()
    converse(home, "server", "remove", "prod", answers=[("erase its login? [y/N]", "\n")])
    assert home.token("prod") == "T"
    assert converse(home, "server", "remove", "prod", "--yes")[0] == 0
    assert home.token("prod") == "!unknown_server"


def test_a_mistyped_server_before_a_graph_is_pointed_out(home):
    home.login("team")
    for command in (("use", "taem/kb"), ("token", "--graph", "taem/kb")):
        error = home.error(*command)
        assert error["code"] == "unknown_graph" and "did you mean 'team/kb'?" in error["hint"]


@pytest.mark.parametrize(
    ("server", "variable"),
    [("https://ci.test", "OMNIGRAPH_BEARER_TOKEN"), ("prod", "OMNIGRAPH_TOKEN_PROD")],
)
def test_a_variable_that_is_set_but_empty_is_named(home, server, variable):
    home.config("servers: {prod: {url: 'https://prod.test'}}")
    error = home.error("token", env={"OMNIGRAPH_SERVER": server, variable: ""})
    assert error["code"] == "no_credential" and f"{variable} is set but empty" in error["hint"]
    assert "empty" not in home.error("token", env={"OMNIGRAPH_SERVER": server})["hint"]
