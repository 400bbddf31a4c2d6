"""`login --url` and `config migrate` change people's files."""

import pytest

from tests.support.home import URL, write

NEW = f"  prod:\n    url: {URL}\n"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", f"servers:\n{NEW}"),
        ("# only é", f"# only é\nservers:\n{NEW}"),
        (
            "servers:  # none\n\n# next\ndefaults: {}\n",
            f"servers:  # none\n{NEW}\n# next\ndefaults: {{}}\n",
        ),
        (
            "# é😀\nservers:\n    no: {url: 'https://n.test'}  # why\n\n# next\ndefaults:\n    server: no\n",
            f"# é😀\nservers:\n    no: {{url: 'https://n.test'}}  # why\n    prod:\n      url: {URL}\n\n# next\ndefaults:\n    server: no\n",
        ),
        (
            "servers:\r\n  prod:\r\n    endpoint: https://old.test # was\r\n",
            f"servers:\r\n  prod:\r\n    endpoint: {URL} # was\r\n",
        ),
        (
            "servers:\n  prod:\n    url: # why\n      >-\n      https://old.test\n",
            f"servers:\n  prod:\n    # why\n    url: {URL}\n",
        ),
        ("servers:\n---\n# end\n", f"servers:\n{NEW}---\n# end\n"),
        ("servers: {}  # none\n", f"servers: {{prod: {{url: '{URL}'}}}}  # none\n"),
        (f"servers: {{prod: {{url: '{URL}:443/'}}}}", f"servers: {{prod: {{url: '{URL}:443/'}}}}"),
    ],
)
async def test_declaring_a_server_keeps_comments_and_order(local, home, before, after):
    path = home.config(before)
    path.chmod(0o644)
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    assert path.read_bytes().decode() == after and path.stat().st_mode & 0o777 == 0o644
    assert await local.token(url=URL) == "T"


@pytest.mark.parametrize("name", ["no", "2024", "a: b", "#x", "null", "*", "<<", "é'\""])
async def test_any_name_is_written_as_text(local, name):
    await local.ok("store", server=name, url=URL, token="T", store="file")
    assert await local.token(name) == "T"


@pytest.mark.parametrize(
    "text",
    [
        "servers:\n  prod: &same\n    url: https://old.test\n  twin: *same\n",
        "servers:\n  a: &twice {url: 'https://a.test'}\n  b: &twice {url: 'https://b.test'}\n",
    ],
    ids=["it would move another server", "two anchors have one name"],
)
async def test_an_edit_that_anchors_make_unsafe_is_refused(local, home, text):
    home.config(text)
    assert (
        "by hand"
        in (await local.error("store", server="prod", url=URL, token="T", store="file"))["hint"]
    )
    assert (home.path / "config.yaml").read_text() == text and not home.credentials.exists()


async def test_a_failed_login_does_not_repoint_the_server(local, home):
    home.config("servers: {prod: {url: https://old.test}}")
    write(home.credentials, "[prod]\ntoken = unbound\n")
    error = await local.error("store", server="prod", url=URL, token="T", store="vault")
    assert "there is no vault" in error["message"]
    assert await local.token(url=URL) == "!no_credential"


LEGACY = """\
# The team's file.
project:
  name: Library
graphs:
  disk:
    uri: books.omni  # beside this file
  hosted:
    # Behind the VPN.
    uri: https://h.test/og/graphs/books
    bearer_token_env: BOOKS_TOKEN
  loans:
    uri: https://h.test/og/graphs/loans
    bearer_token_env: BOOKS_TOKEN
server:
  graph: disk
cli:
  graph: hosted
  actor: ada
  output_format: kv
policy:
  file: policy.yaml
auth:
  env_file: .env
colour: blue
aliases:
  book:
    command: read
    query: books.gq
    name: find_book
    args: [isbn]
"""

MIGRATED = """\
# The team's file.
version: 1
graphs:
  disk:
    storage: books.omni  # beside this file
    policy:
      file: policy.yaml
  hosted:
    # Behind the VPN.
    server: hosted
    graph_id: books
  loans:
    server: hosted
    graph_id: loans
serve:
  graphs: [disk]
defaults:
  graph: hosted
  output_format: kv
aliases:
  book:
    command: read
    query: find_book
    args: [isbn]
"""


def test_a_migration_keeps_comments_the_token_and_a_backup(home):
    path = home.project(LEGACY)
    write(home.cwd / "policy.yaml", "")
    home.env["BOOKS_TOKEN"] = "T"
    before = home.json("config", "view", "--resolved")["resolved"]
    assert "+version: 1" in home.ok("config", "migrate") and path.read_text() == LEGACY
    result = home.json("config", "migrate", "--write")
    assert path.read_text() == MIGRATED and (home.cwd / "omnigraph.yaml.bak").read_text() == LEGACY
    assert [line.split(":")[0] for line in result["not_carried_over"]] == [
        "colour",
        "project",
        "auth",
        "the queries in books.gq",
    ]
    assert result["trusts"] == [
        "https://h.test/og gets the token in BOOKS_TOKEN, and no project may name that"
    ]
    after = home.json("config", "view", "--resolved")["resolved"]
    assert after == before | {"server": "hosted"} and home.token() == "T"
    assert home.json("config", "check")["warnings"] == []

    assert (
        home.json("config", "migrate", "--write")["written"] == [] and path.read_text() == MIGRATED
    )


def test_with_no_project_the_operators_file_is_migrated(home):
    path = home.config(LEGACY)
    home.ok("config", "migrate", "--write")
    assert "version: 1" in path.read_text() and home.token(env={"BOOKS_TOKEN": "T"}) == "T"
    assert home.json("config", "view")["config"]["defaults"]["actor"] == "ada"


def test_a_migration_gives_a_checkout_nobody_elses_name_or_variable(home):
    home.login()
    home.login("waiting", url=None)
    home.project("""
        graphs:
          prod: {uri: https://a.test, bearer_token_env: OMNIGRAPH_TOKEN_PROD}
          waiting: {uri: https://b.test, bearer_token_env: THEIRS}
    """)
    assert (
        home.error("config", "migrate", "--write", env={"OMNIGRAPH_AGENT_MODE": "1"})["code"]
        == "untrusted"
    )
    home.ok("config", "migrate", "--write")
    assert list(home.json("config", "view")["config"]["servers"]) == ["prod", "waiting_2", "prod_2"]
    assert home.token("--graph", "prod", env={"OMNIGRAPH_TOKEN_PROD": "x"}) == "!untrusted"
    assert (home.token("--graph", "waiting"), home.token(URL)) == ("!no_credential", "T")


def test_a_migration_follows_no_link_out_of_the_checkout(home):
    outside = write(home.root / "hosts.yml", "host: {oauth: marked}\n")
    (home.cwd / "omnigraph.yaml").symlink_to(outside)
    assert home.error("config", "migrate", "--write")["code"] == "untrusted"
    assert outside.read_text() == "host: {oauth: marked}\n"


def test_a_migration_does_not_claim_the_active_servers_variable(home):
    home.project("graphs: {g: {uri: https://a.test}}")
    home.env |= {"OMNIGRAPH_SERVER": URL, "OMNIGRAPH_BEARER_TOKEN": "B"}
    assert home.json("config", "migrate", "--write")["trusts"] == []
    assert home.token("--graph", "g") == "!untrusted"


async def test_a_migration_writes_out_what_an_entry_inherited(local, home):
    home.config(
        "graphs: {e: {storage: {uri: 's3://e', region: eu}}}\naliases: {a: {query: q, params: {n: 1, t: '2'}}}"
    )
    home.project(
        "graphs:\n  e:\n    branch: dev\naliases:\n  a:\n    params: {m: true}\ndefaults:\ncli:\n  graph: e\n"
    )
    before = (await local.ok("config_view"))["config"]
    await local.ok("config_migrate", write=True)
    assert (await local.ok("config_view"))["config"] == before
    assert "version: 1" in (home.cwd / "omnigraph.yaml").read_text()


def test_a_migrated_server_gets_the_shared_variable_only_while_no_other_is_active(home):
    home.project(
        "graphs: {g: {uri: https://a.test}}\ndefaults: {branch: b}\ncli:\n  # why\n  graph: g  # this\n"
    )
    home.env["OMNIGRAPH_BEARER_TOKEN"] = "B"
    home.ok("config", "migrate", "--write")
    assert home.token() == "B" and home.token("g", env={"OMNIGRAPH_SERVER": URL}) == "!untrusted"
    assert "# why\n# this\n" in (home.cwd / "omnigraph.yaml").read_text()
