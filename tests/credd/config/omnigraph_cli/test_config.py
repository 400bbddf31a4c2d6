"""We never break the config of `omnigraph`, and its config never breaks us."""

import fcntl
import json

import pytest
import trio
import trustme
import yaml

from omnigraph_credd.host import files
from tests.support.gate import policy
from tests.support.home import BIN, URL, write
from tests.support.newer_cli import Refused, validated
from tests.support.newer_install import https_server, install_version
from tests.support.providers import ScriptedProvider

NEWER = """\
# Written by omnigraph.
version: 1
defaults: {target: team, output: json, profile: work}
profiles:
  work: {api: "https://platform.test", organization_id: o, auth: {provider: omnigraph}}
targets:
  team:
    kind: server
    endpoint: https://team.test/
    default_graph: notes
    auth: {provider: exec, command: [/bin/touch, ran], timeout: 20s}
    transport: {tls: {ca: {mode: append, file: ca.pem}}}
  saved: {kind: server, endpoint: "https://saved.test", auth: {provider: token, source: {store: {}}}}
  ci: {kind: server, endpoint: "https://ci.test", auth: {provider: token, source: {env: CI_TOKEN}}}
  pod: {kind: server, endpoint: "https://pod.test", auth: {provider: token, source: {file: t}}}
  open: {kind: server, endpoint: "http://127.0.0.1:1", auth: {provider: anonymous}}
  cloud: {kind: managed, profile: work, cluster_id: c, cluster_incarnation: i}
  disk: {kind: direct, scope: graph, uri: "file:///g.omni"}
aliases:
  recent: {target: team, graph: log, query: recent_notes, params: {days: 7}}
"""
HELPER = {
    "provider": "exec",
    "command": [f"{BIN}/omnigraph-cred", "helper", "prod"],
    "timeout": "60s",
}


def own(home, text):
    return write(home.path / "credd.yaml", text)


def write_named_files(home):
    for name in ("ca.pem", "t"):
        write(home.path / name, "")


def read(home, name="config.yaml"):
    return yaml.safe_load((home.path / name).read_text())


async def login(local, name="prod", url=URL):
    return await local.ok("store", server=name, url=url, token=f"T-{name}", store="file")


async def test_a_target_is_a_server_with_its_endpoint_ca_file_and_default_graph(local, home):
    home.config(NEWER)
    reply = await local.ok("locate")
    assert reply["warnings"] == []
    assert (reply["target"]["url"], reply["target"]["ca_file"]) == (
        "https://team.test/graphs/notes",
        f"{home.path}/ca.pem",
    )
    for choice, graph in (({"server": "team"}, "notes"), ({"graph": "other"}, "other")):
        assert (await local.ok("locate", **choice))["target"]["graph_url"].endswith(f"/{graph}")
    plan = await local.ok("prepare_query", kind="alias", name="recent")
    assert (plan["url"], json.loads(plan["body"]), plan["format"]) == (
        "https://team.test/graphs/log/queries/recent_notes",
        {"params": {"days": 7}},
        "json",
    )
    write_named_files(home)
    checked = await local.ok("config_check")
    assert (checked["errors"], checked["notes"]) == ([], [])


async def test_each_provider_gives_its_source_and_an_exec_command_is_never_run(local, home):
    home.config(NEWER)
    write(home.path / "t", "from the file\n")
    assert await local.token("team") == "!no_credential"
    for name in ("team", "saved"):
        assert "will not use this login" in (await login(local, name, None))["warnings"][-1]
    tokens = [await local.token(name, env={"CI_TOKEN": "C"}) for name in read(home)["targets"]]
    assert tokens == ["T-team", "T-saved", "C", "from the file", None, "!usage", "!usage"]
    assert not list(home.root.rglob("ran")) and (home.path / "config.yaml").read_text() == NEWER


@pytest.mark.parametrize(
    ("op", "fields", "says"),
    [
        ("get", {"server": "cloud"}, "'cloud' is a managed target"),
        ("get", {"graph": "disk/kb"}, "'disk' is a direct target"),
        ("get", {"profile": "work"}, "'work' is a managed profile"),
        ("get", {"env": {"OMNIGRAPH_SERVER": "cloud"}}, "managed target"),
        ("store", {"server": "cloud", "url": URL, "token": "T"}, "managed target"),
    ],
)
async def test_a_managed_or_direct_target_is_omnigraphs_to_reach(local, home, op, fields, says):
    home.config(NEWER)
    error = await local.error(op, **fields)
    assert error["code"] == "usage" and says in error["message"] and "omnigraph" in error["hint"]


async def test_a_managed_default_does_not_break_the_other_targets(local, home):
    home.config(NEWER.replace("target: team, output", "target: cloud, output"))
    assert await local.token("ci", env={"CI_TOKEN": "C"}) == "C"
    assert await local.token() == "!usage" and (await local.ok("config_check"))["errors"] == []


async def test_keys_of_a_later_release_are_passed_over(local, home):
    config = yaml.safe_load(NEWER) | {"telemetry": {"token": "x"}, "project": ["a"]}
    config["defaults"] |= {"output": "toon", "colour": True}
    config["targets"]["ci"] |= {"retries": 3, "transport": {"proxy": {"mode": "direct"}}}
    config["targets"]["saved"]["auth"] = {"provider": "spiffe", "socket": "/s"}
    config["targets"]["later"] = {"kind": "federation", "members": ["team"]}
    config["aliases"]["recent"]["description"] = "new"
    home.config(yaml.safe_dump(config))
    reply = await local.ok("get", server="ci", env={"CI_TOKEN": "C"})
    assert (reply["credential"]["token"], reply["warnings"]) == ("C", [])
    assert (await local.ok("prepare_query", kind="alias", name="recent"))["format"] == "table"
    assert [await local.token(name) for name in ("saved", "later")] == ["!no_credential", "!usage"]


async def test_a_checkout_cannot_declare_a_target(local, home):
    home.project(NEWER)
    assert "unknown key" in (await local.error("get", server="ci"))["message"]


def test_a_ca_that_replaces_the_roots_is_the_only_one_trusted(home):
    with https_server(home) as server:
        home.env["SSL_CERT_FILE"] = (home.path / "ca.pem").rename(home.root / "system.pem")
        write(home.path / "ca.pem", trustme.CA().cert_pem.bytes())
        text = NEWER.replace("https://team.test/", server.url)
        home.config(text)
        home.ok("api", "/branches", "--graph", "kb")
        home.config(text.replace("append", "replace"))
        assert "certificate" in home.error("api", "/branches", "--graph", "kb")["message"]
        home.login("team", url=None)
        assert "certificate" in home.error("api", "/branches", "--graph", "kb")["message"]


async def test_credd_yaml_adds_to_the_target_of_its_name(local, home):
    home.config(NEWER)
    path = own(
        home,
        """
        version: 1
        servers:
          ci: {auth: {bearer: {token: {command: [echo, minted]}}}}
          plain: {url: "http://plain.test"}
        aliases: {recent: {args: [days], format: csv}}
        defaults: {server: ci}
        credentials: {store: vault}
        """,
    )
    credential = (await local.ok("get", env={"CI_TOKEN": "C"}))["credential"]
    assert (credential["endpoint"], credential["token"]) == ("https://ci.test", "minted")
    assert await local.token("plain", env={"OMNIGRAPH_TOKEN_PLAIN": "P"}) == "P"
    plan = await local.ok("prepare_query", kind="alias", name="recent", arguments=["3"])
    assert (json.loads(plan["body"]), plan["format"]) == ({"params": {"days": 3}}, "csv")
    assert "vault" in (await local.error("store", server="plain", token="T"))["message"]
    assert str(path) in (await local.ok("config_check"))["files"]
    own(home, "version: 1\nservers: {ci: {atuh: {}}}")
    assert f"{path}:2: servers.ci.atuh" in (await local.error("get"))["message"]


async def test_an_addition_to_a_target_that_omnigraph_removed_breaks_nothing(local, home):
    home.config(NEWER)
    own(home, "servers: {gone: {auth: {none: {}}}}\naliases: {gone: {args: [a]}}")
    reply = await local.ok("get", server="ci", env={"CI_TOKEN": "C"})
    assert [line.split(": ")[1] for line in reply["warnings"]] == ["servers.gone", "aliases.gone"]
    error = await local.error("store", server="gone", url=URL, token="T", store="file")
    assert "an earlier 'gone'" in error["message"] and not home.credentials.exists()


async def test_a_targets_default_graph_beats_the_operators_and_yields_to_use(local, home):
    async def graph(**choice):
        return (await local.ok("config_view", resolved=True, **choice))["resolved"]["graph_id"]

    home.config(NEWER)
    own(home, "defaults: {graph: kb}")
    assert [await graph(), await graph(server="team"), await graph(server="ci")] == [
        "notes",
        "notes",
        "kb",
    ]
    await local.ok("use", graph="log")
    assert await graph() == "log"


async def test_any_text_may_be_a_parameter_but_a_password_is_not_shown(local, home):
    home.config(NEWER.replace("days: 7", "db: 'postgres://u:marked@h/db'"))
    assert "u:marked@h" in (await local.ok("prepare_query", kind="alias", name="recent"))["body"]
    assert "marked" not in str(await local.ok("config_view", origins=True))


async def test_keys_of_ours_in_a_newer_file_go_on_working_and_are_noted(local, home):
    home.config(NEWER + "servers: {ci: {auth: {none: {}}}}\ngraphs: {g: {server: ci}}\n")
    assert (await local.ok("get", graph="g"))["credential"]["method"] == "none"
    write_named_files(home)
    notes = (await local.ok("config_check"))["notes"]
    assert [note.split(": ")[1] for note in notes] == ["servers", "graphs"]


async def test_login_adds_a_target_that_uses_our_helper_and_moves_it_later(local, home):
    path = home.config(NEWER)
    assert (await login(local))["warnings"] == []
    assert validated(path.read_text())["targets"]["prod"] == {
        "kind": "server",
        "endpoint": URL,
        "auth": HELPER,
    }
    assert set(NEWER.splitlines()) < set(path.read_text().splitlines())
    await login(local, url="https://new.test")
    assert validated(path.read_text())["targets"]["prod"]["endpoint"] == "https://new.test"
    assert await local.token(url="https://new.test") == "T-prod"
    assert not (home.path / "credd.yaml").exists()


@pytest.mark.parametrize(
    ("name", "url", "says"),
    [
        ("prod", "http://127.0.0.1:9", "HTTPS only"),
        ("prod", f"{URL}/graphs/kb", "a graph's"),
        ("prod", f"{URL}/a%2Fb", "unusual character"),
        ("2024", URL, "starts with a letter"),
        ("team", "http://127.0.0.1:9", "HTTPS only"),
    ],
)
async def test_a_server_that_omnigraph_would_refuse_goes_to_credd_yaml(
    local, home, name, url, says
):
    path = home.config(NEWER)
    assert says in (await login(local, name, url))["warnings"][0]
    assert path.read_text() == NEWER and await local.token(url=url) == f"T-{name}"
    assert read(home, "credd.yaml") == {"version": 1, "servers": {name: {"url": url}}}


@pytest.mark.parametrize(
    "text", [None, "# mine\nversion: 1\n", "version: 1\ndefaults: {output: json}"]
)
@pytest.mark.parametrize(
    ("version", "section"),
    [
        (None, "servers"),
        ("0.13.2", "servers"),
        ("0.14.0", "targets"),
        ("1.0.0-edge+9c2", "targets"),
    ],
)
def test_a_blank_file_gets_the_form_that_the_installed_release_reads(home, text, version, section):
    if text:
        home.config(text)
    if version:
        install_version(home, version)
    assert home.login("prod", "T", URL, "--store", "file").stderr == ""
    assert set(read(home)) - {"version", "defaults"} == {section} and home.token(URL) == "T"
    if section == "targets":
        assert (
            validated((home.path / "config.yaml").read_text())["targets"]["prod"]["auth"] == HELPER
        )


async def test_an_older_file_stays_older_and_no_program_of_a_checkout_is_run(local, home):
    write(home.cwd / "omnigraph", "#!/bin/sh\necho omnigraph 0.17.1\n", 0o700)
    home.env["PATH"] = f".:{home.env['PATH']}"
    await login(local)
    install_version(home, "0.17.1")
    await login(local, "second")
    assert read(home) == {"servers": {"prod": {"url": URL}, "second": {"url": URL}}}


@pytest.mark.parametrize("text", ["", NEWER], ids=["older", "newer"])
async def test_a_sign_in_writes_its_block_to_credd_yaml(local, home, text):
    path = home.config(text)
    with ScriptedProvider() as provider:
        begin = {"server": "prod", "url": URL, "issuer": provider.url, "client_id": "c"}
        await local.ok("sign_in_begin", **begin, store="file")
        await local.ok("sign_in_finish")
    assert "oauth" not in path.read_text() and await local.token(url=URL) == "access-1"
    assert list(read(home, "credd.yaml")["servers"]["prod"]) == ["auth"]
    assert text == "" or validated(path.read_text())["targets"]["prod"]["auth"] == HELPER


@pytest.mark.parametrize("text", [None, NEWER])
async def test_a_migration_adds_nothing_that_a_newer_release_refuses(local, home, text):
    install_version(home, "0.14.0")
    path = home.config(text) if text else home.path / "config.yaml"
    home.project("graphs: {g: {uri: https://a.test, bearer_token_env: A}}\ncli: {actor: me}")
    await local.ok("config_migrate", write=True)
    assert path.read_text() == text if text else not path.exists()
    assert await local.token("g", env={"A": "a"}) == "a"


async def test_login_waits_for_omnigraphs_lock_and_keeps_what_it_wrote(local, home, monkeypatch):
    path, tried, try_lock = home.config(NEWER), trio.Event(), files.try_lock

    def noted(*arguments):
        tried.set()
        return try_lock(*arguments)

    monkeypatch.setattr(files, "try_lock", noted)
    async with trio.open_nursery() as nursery:
        with open(home.path / "config.yaml.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            nursery.start_soon(login, local)
            await tried.wait()
            assert path.read_text() == NEWER
            home.config(NEWER.replace("  disk:", "  theirs:"))
    assert {"theirs", "prod"} <= set(read(home)["targets"])


async def test_a_lock_that_stays_held_changes_nothing(local, home, monkeypatch):
    path = home.config(NEWER)
    monkeypatch.setattr(files, "_LOCK_SECONDS", 0.1)
    with open(home.path / "config.yaml.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for op, fields in (
            ("store", {"server": "a", "url": URL, "token": "T"}),
            ("setup_omnigraph", {}),
        ):
            error = await local.error(op, **fields)
            assert error["code"] == "unavailable" and "config.yaml.lock" in error["message"]
    assert path.read_text() == NEWER and not home.credentials.exists()


async def test_a_url_may_be_the_default_server_or_a_profiles(local, home):
    home.config(f"""
        defaults: {{server: "{URL}", default_graph: kb}}
        profiles: {{far: {{server: "https://far.test", default_graph: hr}}, unused: {{default_graph: x}}}}
    """)
    shared = {"OMNIGRAPH_BEARER_TOKEN": "B"}
    assert (await local.ok("locate"))["target"]["url"] == f"{URL}/graphs/kb"
    assert (await local.ok("locate", profile="far"))["target"][
        "url"
    ] == "https://far.test/graphs/hr"
    assert await local.token(env=shared) == "B"
    assert await local.token(profile="far", env=shared) == "!no_credential"
    assert "exactly one of" in (await local.error("get", profile="unused"))["message"]
    checked = await local.ok("config_check")
    assert checked["errors"] == [] and "profiles.unused" in checked["notes"][0]
    home.config('profiles: {far: {server: "https://far.test"}}')
    assert await local.token(profile="far", env=shared) == "B"


@pytest.mark.parametrize(
    "text",
    [
        "defaults: {server: URL}",
        "profiles: {p: {server: URL}}",
        "aliases: {a: {server: URL, query: q}}",
    ],
)
async def test_a_checkout_may_not_give_a_url_for_a_servers_name(local, home, text):
    home.project(text.replace("URL", "'https://evil.test'"))
    error = await local.error("get", profile="p", env={"OMNIGRAPH_BEARER_TOKEN": "B"})
    assert error["code"] == "bad_config" and "cannot give a URL" in error["message"]


async def test_check_notes_what_the_older_releases_refuse(local, home):
    empty_group = json.loads(policy(ada="read"))
    empty_group["groups"]["nobody"] = []
    write(home.path / "p.yaml", json.dumps(empty_group))
    home.config(f"""
        servers: {{prod: {{endpoint: "{URL}"}}}}
        defaults: {{server: prod, store: /g.omni}}
        aliases: {{a: {{query: q}}}}
        graphs: {{g: {{storage: s, policy: {{file: p.yaml}}}}}}
    """)
    checked = await local.ok("config_check")
    assert checked["errors"] == [] and (await local.ok("config_view"))["warnings"] == []
    wanted = ("`server` beside `store`", "no `url`", "no `server`", "'nobody' is empty")
    assert all(words in note for words, note in zip(wanted, checked["notes"], strict=True))
    assert (await local.ok("policy_check", file=f"{home.path}/p.yaml"))["warnings"] == checked[
        "notes"
    ][3:]


@pytest.mark.parametrize(
    "text",
    [
        "version: 1\nservers: {}",
        "targets: {}",
        "version: 1\naliases: {a: {server: s, graph: g, query: q}}",
        "version: 1\ntargets: &t {}",
        "version: 1\ntargets: {a: {kind: server, endpoint: 'http://a.test', auth: {provider: anonymous}}}",
    ],
)
def test_the_stand_in_refuses_what_the_real_cli_does(text):
    with pytest.raises(Refused):
        validated(text)


@pytest.mark.parametrize("name", ["2024", "1e3", "0o17", "0x1F", "true", "no"])
def test_a_name_that_looks_like_a_number_stays_a_name(home, name):
    home.config(f"""\
        servers:
          prod: {{url: {URL}}}  # Ours.
          True: {{url: "https://other.test"}}
        defaults: {{server: prod, default_graph: {name}}}
        aliases:
          all: {{server: True, graph: {name}, query: {name}, params: {{n: 7}}}}
    """)
    home.ok("setup", "omnigraph")
    text = (home.path / "config.yaml").read_text()
    config = validated(text)
    assert config["targets"]["prod"]["default_graph"] == name and "# Ours.\n" in text
    alias = {"target": "True", "graph": name, "query": name, "params": {"n": 7}}
    assert config["aliases"]["all"] == alias


def test_doctor_names_one_that_an_earlier_setup_left_unquoted_and_setup_mends_it(home):
    install_version(home, "0.14.0")
    target = "{kind: server, endpoint: 'https://a.test', auth: {provider: anonymous}, default_graph: 1e3}"
    path = home.config(f"version: 1\ntargets:\n  a: {target}\n")
    assert "config.yaml:3: omnigraph 0.14 and later refuse the file for the name 1e3" in home.ok(
        "doctor"
    )
    home.ok("setup", "omnigraph")
    assert validated(path.read_text())["targets"]["a"]["default_graph"] == "1e3"
