import base64
import functools
import json
import shutil
import subprocess
import time

import pytest

from tests.support.home import URL, write
from tests.support.providers import ScriptedProvider

HOST = {"protocol": "https", "host": "git.test"}
SERVER = {"protocol": "https", "host": "graph.example.com"}
AUTHTYPE = {"capability": "authtype"}


@pytest.fixture
def repository(home, upstream):
    """A repository on loopback that demands the password `right`."""
    bare = home.root / "served"
    identity = ("-c", "user.name=x", "-c", "user.email=x@x.test")
    for command in (
        ("init", "-q"),
        (*identity, "commit", "-q", "--allow-empty", "-m", "first"),
        ("update-server-info",),
    ):
        bare.mkdir(exist_ok=True)
        subprocess.run(["git", *command], cwd=bare, env=home.env, check=True)

    def serve(seen):
        if not base64.b64decode(seen.headers.get("authorization", "Basic ")[6:]).endswith(
            b":right"
        ):
            return 401, b"", {"www-authenticate": 'Basic realm="git"'}
        file = bare / ".git" / seen.path.partition("?")[0].removeprefix("/r.git/")
        return (
            (200, file.read_bytes(), {"content-type": "text/plain"})
            if file.is_file()
            else (404, b"")
        )

    upstream.script = serve
    home.ok("setup", "git")
    return f"{upstream.url}/r.git"


def test_real_git_stores_a_password_that_worked_and_clones_with_it(home, repository):
    askpass = write(home.root / "askpass", "#!/bin/sh\necho right\n", 0o700)
    assert "terminal prompts disabled" in home.run("git", "clone", repository, "zero").stderr
    assert home.run("git", "clone", repository, "one", env={"GIT_ASKPASS": askpass}).returncode == 0
    home.kill()
    assert home.run("git", "clone", repository, "two").returncode == 0
    assert "first" in home.run("git", "-C", "two", "log").stdout


def test_real_git_clones_with_a_servers_token_and_never_copies_or_erases_it(
    home, repository, upstream
):
    home.login(token="wrong", url=upstream.url)
    assert "Authentication failed" in home.run("git", "clone", repository, "one").stderr
    assert home.token("prod") == "wrong"
    home.login(token="right", url=None)
    before = home.credentials.read_bytes()
    assert home.run("git", "clone", repository, "two").returncode == 0
    assert home.credentials.read_bytes() == before


def test_a_field_left_out_matches_any_and_one_given_must_match(home):
    home.git("store", **HOST, path="a.git", username="ada", password="p")
    assert home.git("get", **HOST)["password"] == "p"
    for different in (
        {"protocol": "http"},
        {"host": "git.test:8443"},
        {"path": "b.git"},
        {"username": "bob"},
        {"username": ""},
    ):
        assert home.git("get", **HOST | different) == {}


def test_an_empty_username_or_password_is_a_value(home):
    home.git("store", **HOST, username="", password="")
    assert home.git("get", **HOST, username="") == {"username": "", "password": ""}


def test_store_replaces_the_same_key_with_all_its_fields(home):
    extras = {"password_expiry_utc": "9999999999", "oauth_refresh_token": "r"}
    home.git("store", **HOST, username="u", password="one", **extras)
    assert home.git("get", **HOST) == {"username": "u", "password": "one", **extras}
    home.git("store", **HOST, username="u", password="two")
    assert home.git("get", **HOST) == {"username": "u", "password": "two"}
    home.git("erase", **HOST, password="two")
    assert home.git("get", **HOST) == {}


def test_erase_keeps_a_password_that_differs(home):
    home.git("store", **HOST, username="u", password="new")
    home.git("erase", **HOST, username="u", password="old")
    assert home.git("get", **HOST)["password"] == "new"


def test_an_expired_password_is_withheld_but_its_refresh_token_is_not(home):
    home.git("store", **HOST, username="a", password="p", password_expiry_utc="5")
    home.git(
        "store",
        **HOST,
        username="b",
        password="p",
        password_expiry_utc="5",
        oauth_refresh_token="r",
    )
    assert home.git("get", **HOST, username="a") == {}
    assert home.git("get", **HOST, username="b") == {"username": "b", "oauth_refresh_token": "r"}


def test_capability_fields_go_only_to_a_git_that_announced_them(home):
    assert (
        home.run("git-credential-omnigraph", "capability").stdout
        == "version 0\ncapability authtype\n"
    )
    home.git("store", **HOST, authtype="Bearer", credential="unannounced")
    home.git("store", **AUTHTYPE, **HOST, authtype="Bearer", credential="fleeting", ephemeral="1")
    assert home.git("get", **AUTHTYPE, **HOST) == {}
    home.git("store", **AUTHTYPE, **HOST, authtype="Bearer", credential="c")
    assert list(home.git("get", **AUTHTYPE, **HOST).items()) == [
        ("capability[]", "authtype"),
        ("authtype", "Bearer"),
        ("credential", "c"),
    ]
    assert home.git("get", **HOST) == {}
    home.git("erase", **AUTHTYPE, **HOST, authtype="Bearer", credential="other")
    assert home.git("get", **AUTHTYPE, **HOST)


def test_a_timed_entry_is_in_memory_only(home):
    home.git("store", "--timeout=600", **HOST, username="u", password="marked")
    assert home.git("get", **HOST)["password"] == "marked" and home.holders("marked") == []
    home.ok("lock")
    assert home.git("get", **HOST) == {}


async def test_a_timed_entry_ends_on_time(local):
    where = {"protocol": b"https", "host": b"git.test"}
    await local.ok("git_store", attributes=where | {"username": b"u", "password": b"p"}, timeout=60)
    local.clock.passed += 59
    assert (await local.ok("git_get", attributes=where))["attributes"]
    local.clock.passed += 2
    assert not (await local.ok("git_get", attributes=where))["attributes"]


@pytest.mark.parametrize(
    "vague",
    [
        b"protocol=https\n",
        b"host=git.test\n",
        b"",
        b"protocol=https\nhost=\n",
        b"protocol=https\r\nhost=git.test\r\n",
        b"protocol=https\nhost=evil.test\rhost=git.test\n",
    ],
)
def test_a_vague_request_matches_nothing(home, vague):
    home.git("store", **HOST, username="u", password="p")
    for action in ("get", "erase"):
        done = home.run("git-credential-omnigraph", action, input=vague)
        assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert home.git("get", **HOST)


def test_lines_run_to_65535_bytes(home):
    longest = "p" * (65535 - len("password=\n"))
    home.git("store", **HOST, username="u", password=longest)
    home.git("store", **HOST, username="u", password=longest + "x")
    assert home.git("get", **HOST)["password"] == longest
    smuggled = f"protocol=https\nhost=evil.test\nwwwauth[]={'x' * 65525}host=git.test\n"
    done = home.run("git-credential-omnigraph", "get", input=smuggled)
    assert (done.returncode, done.stdout) == (0, "") and "65,535" in done.stderr


def test_unknown_attributes_and_actions_are_ignored_and_a_url_is_split(home):
    home.git("store", url="https://u:p%20w@git.test/a/b.git/", novelty="x")
    assert home.git("get", **HOST, path="a/b.git") == {"username": "u", "password": "p w"}
    assert home.git("frobnicate", **HOST) == {}


def test_a_fault_is_one_line_and_lets_git_go_on(home):
    write(home.credentials, "broken")
    done = home.run("git-credential-omnigraph", "get", input="protocol=https\nhost=git.test\n")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (0, "", 1)


def test_a_trusted_server_lends_its_token_unless_git_has_its_own(home):
    home.login()
    assert home.git("get", **SERVER) == {"username": "omnigraph", "password": "T"}
    assert home.git("get", **AUTHTYPE, **SERVER) == {
        "capability[]": "authtype",
        "authtype": "Bearer",
        "credential": "T",
        "ephemeral": "1",
    }
    home.login(token="rotated")
    home.git("store", **SERVER, username="omnigraph", password="T")
    home.kill()
    home.git("store", **AUTHTYPE, **SERVER, authtype="Bearer", credential="rotated")
    assert home.json("status")["git"] == []
    home.git("store", **SERVER, username="me", password="own")
    assert home.git("get", **SERVER)["password"] == "own"


def test_git_gets_no_token_for_any_other_place(home):
    home.login(url=f"{URL}/a")
    home.project(
        "graphs: {g: {uri: https://evil.test}}\nservers: {p: {url: https://p.test}}\n: broken"
    )
    assert home.git("get", **SERVER, path="a/r.git")["password"] == "T"
    for place in (
        {},
        {"path": "a/../b"},
        {"host": "evil.test"},
        {"host": "evil.test@graph.example.com", "path": "a"},
        {"host": "graph.example.com/a#"},
    ):
        assert home.git("get", **SERVER | place, env={"OMNIGRAPH_BEARER_TOKEN": "B"}) == {}


def test_with_no_path_git_gets_no_token_of_a_neighbouring_server(home):
    home.login()
    home.login("team", "theirs", f"{URL}/team")
    home.ok("setup", "git")
    fill = functools.partial(home.run, "git", "credential", "fill", input=f"url={URL}/team/r.git\n")
    refused = fill()
    assert "password" not in refused.stdout
    home.run("sh", "-c", refused.stderr.partition("(run: ")[2].partition(")")[0])
    assert "password=theirs" in fill().stdout


def test_a_lent_token_can_still_be_another_hosts_password(home):
    home.login()
    assert home.git("get", **SERVER)["password"] == "T"
    home.git("store", **HOST, username="u", password="T")
    assert home.git("get", **HOST)["password"] == "T"


def test_a_commands_token_is_not_copied_even_after_a_restart(home):
    home.config(
        f"servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{command: [date, +%N]}}}}}}}}}}"
    )
    lent = home.git("get", **SERVER)
    home.kill()
    home.git("store", **SERVER, **lent)
    assert not home.credentials.exists()


@pytest.mark.parametrize(
    "path",
    ["other/..%2Fmine", "other%2F..%2Fmine", "other/%2e%2e%2fmine", ".%2Fmine", "mine/.%2Fx"],
)
@pytest.mark.parametrize("has_root_server", [False, True])
def test_real_git_gets_no_token_for_a_path_that_it_decodes_into_a_servers(
    home, repository, upstream, path, has_root_server
):
    home.login("mine", "right", f"{upstream.url}/mine")
    if has_root_server:
        home.login("root", "the root's", upstream.url)
    fetch = ("git", "-c", "credential.useHttpPath=true", "ls-remote")
    done = home.run(*fetch, f"{upstream.url}/{path}/r.git")
    assert "terminal prompts disabled" in done.stderr
    assert {seen.token for seen in upstream.requests} == {None}
    home.run(*fetch, f"{upstream.url}/mine/r.git")
    assert base64.b64decode(upstream.requests[-1].token.split()[1]) == b"omnigraph:right"


def test_dots_in_a_path_do_not_matter_where_one_server_has_the_whole_host(home):
    home.login()
    assert home.git("get", **SERVER, path="a/../r.git")["password"] == "T"


def test_a_lent_token_carries_its_expiry_and_gits_own_entry_is_not_ephemeral(home):
    with ScriptedProvider() as provider:
        oauth = {"issuer": provider.url, "client_id": "c"}
        home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": {"oauth": oauth}}}}))
        home.ok("login", "prod")
    expiry = home.json("token", "prod")["expires_at"]
    assert expiry > time.time()
    for announced in ({}, AUTHTYPE):
        lent = home.git("get", **announced, **SERVER)
        assert lent["password_expiry_utc"] == str(expiry)
        assert lent.get("ephemeral") == ("1" if announced else None)
    home.git("store", **AUTHTYPE, **SERVER, authtype="Bearer", credential="own")
    assert "ephemeral" not in home.git("get", **AUTHTYPE, **SERVER)


@pytest.mark.parametrize(
    ("release", "warns"), [("2.39.5", True), ("2.45.2", True), ("2.46.0", False)]
)
def test_doctor_and_setup_warn_of_a_cache_that_an_old_git_cannot_keep_a_lent_token_from(
    home, release, warns
):
    shim = f'#!/bin/sh\n[ "$1" = --version ] && exec echo git version {release}\nexec {shutil.which("git")} "$@"\n'
    home.env["PATH"] = f"{write(home.root / 'bin' / 'git', shim, 0o700).parent}:{home.env['PATH']}"
    assert "lent" not in home.cred("setup", "git").stderr + home.cred("doctor").stdout
    home.run("git", "config", "--global", "--add", "credential.helper", "cache --timeout=60")
    for said in (home.cred("setup", "git").stderr, home.cred("doctor").stdout):
        assert ("`cache` helper" in said and "before 2.46" in said) == warns


@pytest.mark.parametrize(
    ("challenges", "gets_bearer"),
    [
        (['Basic realm="git"'], False),
        (["Negotiate", "BASIC"], False),
        (['Basic realm="a, Bearer b", bearer = "x"'], False),
        (['Basic realm="git", Bearer'], True),
        (['Basic realm="git"', 'bearer realm="git"'], True),
        (['Basic realm="git"', ""], True),
        (["Negotiate"], True),
    ],
)
def test_a_server_that_takes_only_basic_gets_the_token_as_a_password(home, challenges, gets_bearer):
    home.login()
    lines = ["capability[]=authtype", "protocol=https", "host=graph.example.com"]
    request = "\n".join([*lines, *(f"wwwauth[]={challenge}" for challenge in challenges), ""])
    answer = home.run("git-credential-omnigraph", "get", input=request).stdout.split()
    given = (
        ["authtype=Bearer", "credential=T"] if gets_bearer else ["username=omnigraph", "password=T"]
    )
    assert answer == ["capability[]=authtype", *given, "ephemeral=1"]
