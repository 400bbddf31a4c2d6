import json

import pytest

from tests.support.home import URL, write

TWO = f"servers: {{prod: {{url: {URL}}}, eu-2: {{url: {URL}/eu}}}}\n"
BEARER = {"OMNIGRAPH_BEARER_TOKEN": "B"}


async def login(local, name="prod", token="stored", **more):
    return await local.ok("store", server=name, token=token, store="file", **more)


async def test_the_first_hit_wins(local, home):
    home.config(TWO + "defaults: {server: eu-2}")
    env = BEARER | {"OMNIGRAPH_BEARER_TOKEN_EU_2": "second", "OMNIGRAPH_TOKEN_EU_2": "first"}
    await login(local, "eu-2")
    assert await local.token("eu-2", env=env) == "first"
    env["OMNIGRAPH_TOKEN_EU_2"] = "  "
    assert await local.token("eu-2", env=env) == "second"
    assert await local.token("eu-2", env=BEARER) == "stored"
    await local.ok("erase", server="eu-2")
    assert await local.token("eu-2", env=BEARER) == "B"
    assert await local.token("eu-2") == "!no_credential"


async def test_the_longest_path_wins_and_lends_nothing_to_its_neighbour(local, home):
    home.config(TWO)
    await login(local)
    assert await local.token(url=f"{URL}/europe") == "stored"
    assert await local.token(url=f"{URL}/eu/graphs/kb") == "!no_credential"
    assert await local.token("prod", url=f"{URL}/eu/graphs/kb") == "!no_credential"


async def test_a_variable_that_two_servers_share_is_ambiguous_only_when_set(local, home):
    home.config("servers: {a-b: {url: https://a.test}, a.b: {url: https://b.test}}")
    await login(local, "a-b")
    assert await local.token("a-b") == "stored"
    assert await local.token("a-b", env={"OMNIGRAPH_TOKEN_A_B": "x"}) == "!ambiguous"


async def test_two_names_for_one_url(local, home):
    servers = f"servers: {{reader: {{url: {URL}}}, admin: {{url: '{URL}:443/'}}}}\n"
    home.config(servers)
    for name in ("reader", "admin"):
        await login(local, name, name)
        assert await local.token(name) == name
    assert await local.token(url=URL) == "!ambiguous"
    home.config(servers + "defaults: {server: reader}")
    assert await local.token(url=URL) == "reader"


@pytest.mark.parametrize(
    ("active", "asked", "gets"),
    [
        ("prod", "prod", True),
        ("prod", "eu-2", False),
        ("prod", "https://stranger.test", False),
        (URL, "prod", True),
        (URL, "eu-2", False),
        (f"{URL}/graphs/kb", f"{URL}/graphs/kb/query", True),
        (f"{URL}/graphs/kb", f"{URL}/graphs/hr", False),
        ("https://ci.test", "https://ci.test/graphs/kb", True),
        ("https://ci.test", "https://ci.test.evil.test", False),
        ("nobody", "https://stranger.test", False),
        (None, "prod", False),
        (None, "https://stranger.test", True),
    ],
)
async def test_the_shared_variable_is_the_active_servers_alone(local, home, active, asked, gets):
    home.config(TWO)
    token = await local.token(asked, env=BEARER | {"OMNIGRAPH_SERVER": active})
    assert token == ("B" if gets else "!no_credential")


async def test_a_url_that_nobody_typed_does_not_get_the_shared_variable(local):
    assert await local.token(url="https://stranger.test", env=BEARER) == "!no_credential"


async def test_a_server_and_a_token_need_no_file(local, home):
    env = BEARER | {"OMNIGRAPH_SERVER": "https://ci.test"}
    assert await local.token(env=env) == await local.token(graph="kb", env=env) == "B"
    assert not (home.path / "config.yaml").exists()


async def test_the_daemons_own_variables_count_for_nothing(local, home, monkeypatch):
    home.config(TWO)
    monkeypatch.setenv("OMNIGRAPH_TOKEN_PROD", "the daemon's")
    assert await local.token("prod") == "!no_credential"


async def test_a_variable_with_a_line_break_never_reaches_a_header(local, home):
    home.config(TWO)
    error = await local.error("get", server="prod", env={"OMNIGRAPH_TOKEN_PROD": "marked\r\nX: y"})
    assert "line break" in error["message"] and "marked" not in str(error)


async def test_an_undeclared_login_is_unbound_and_waits_for_its_server(local, home):
    assert "unbound" in (await login(local))["warnings"][0]
    assert await local.token("prod") == "!unknown_server"
    home.config(TWO)
    assert await local.token(url=URL) == "stored"
    assert (await local.ok("status", server="prod"))["servers"][0]["unbound"] is True


@pytest.mark.parametrize("pasted", ["  T \r\n", "Bearer T", "bearer   T", "\ufeffT"])
async def test_a_pasted_token_is_trimmed(local, pasted):
    await login(local, token=pasted, url=URL)
    assert await local.token("prod") == "T"


@pytest.mark.parametrize(
    "bad",
    ["", "  ", "Bearer ", "bearer", "a\nb", "a\x1bb", "é", "a\n[x]\ntoken = y", "x" * 65537],
    ids=len,
)
async def test_a_bad_token_is_refused_and_the_old_one_stays(local, bad):
    await login(local, url=URL)
    error = await local.error("store", server="prod", token=bad, url="https://new.test")
    assert error["code"] == ("too_large" if len(bad) > 65536 else "bad_request")
    assert await local.token(url=URL) == "stored"


@pytest.mark.parametrize("name", ["", "a/b", "a]\n[b", " a", "git/https/x", "n" * 129])
async def test_a_bad_name_is_refused(local, home, name):
    error = await local.error("store", server=name, token="T")
    assert error["code"] == ("too_large" if len(name) > 128 else "bad_request")
    assert not home.credentials.exists()


async def test_status_shows_what_is_shadowed_and_no_secret(local, home):
    await local.ok("vault_init", passphrase="pass")
    await local.ok("store", server="prod", url=URL, token="marked-1")
    write(home.credentials, "[prod]\ntoken = marked-2\n")
    reply = await local.ok("status", env={"OMNIGRAPH_TOKEN_PROD": "marked-3"})
    (row,) = reply["servers"]
    assert (row["source"], row["variable"], row["shadowed"]) == (
        "env",
        "OMNIGRAPH_TOKEN_PROD",
        ["vault", "file"],
    )
    assert "marked" not in json.dumps(reply)
