"""`setup omnigraph`, and what `doctor` says about the installed `omnigraph`."""

import json
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.home import BIN, URL, write
from tests.support.newer_cli import validated
from tests.support.newer_install import https_server, install_newer_cli, install_version

OLDER = f"""\
# My servers.
servers:
  prod:
    url: {URL}  # behind the VPN
    ca_file: ca.pem
  minted:
    # Rotates every hour.
    endpoint: https://minted.test
    auth: {{bearer: {{token: {{command: [echo, fresh]}}}}}}  # from the vault
  laptop: {{url: "http://127.0.0.1:8080", auth: {{none: {{}}}}}}
  plain:
    url: http://plain.test  # no TLS yet
  lab:
    url: https://lab.test
    auth: {{mtls: {{cert: {{env: CERT}}, key: {{env: KEY}}}}}}
defaults:
  server: prod  # nearly always
  default_graph: kb
  output: kv
  table_cell_layout: wrap
operator: {{actor: me}}
profiles:
  work: {{server: minted, default_graph: hr}}
aliases:
  person: {{server: prod, graph: kb, query: find, args: [name], params: {{limit: 3}}}}
  drafts: {{server: prod, graph: kb, query: people, branch: dev}}
graphs:
  old: {{uri: "https://old.test/graphs/g", bearer_token_env: OLD}}
credentials:
  store: file
"""
CREDENTIALS = f"[prod]\ntoken = P\nendpoint = {URL}\n[plain]\ntoken = unbound\n"
ENV = {"CERT": "c", "KEY": "k", "OLD": "O", "OMNIGRAPH_BEARER_TOKEN": "B"}


@pytest.fixture
def path(home):
    write(home.credentials, CREDENTIALS)
    return home.config(OLDER)


async def behaviour(local):
    questions = [{"server": name} for name in ("prod", "minted", "laptop", "plain", "lab")]
    questions += [{}, {"graph": "old"}, {"profile": "work"}, {"url": f"{URL}/graphs/x"}]
    answers = [(await local.ok("get", env=ENV, **asked))["credential"] for asked in questions]
    for name, arguments in (("person", ["Ada"]), ("drafts", [])):
        answers.append(
            await local.ok("prepare_query", kind="alias", name=name, arguments=arguments)
        )
    return [*answers, (await local.ok("config_view", resolved=True))["resolved"]]


async def test_a_converted_home_gives_every_token_as_before(local, home, path):
    before = await behaviour(local)
    result = await local.ok("setup_omnigraph")
    assert await behaviour(local) == before
    assert (result["targets"], list(result["left"])) == (["prod", "minted"], ["plain", "lab"])
    config = validated(path.read_text())
    assert config["targets"]["prod"] == {
        "kind": "server",
        "endpoint": URL,
        "default_graph": "kb",
        "auth": {
            "provider": "exec",
            "command": [f"{BIN}/omnigraph-cred", "helper", "prod"],
            "timeout": "60s",
        },
        "transport": {"tls": {"ca": {"mode": "append", "file": "ca.pem"}}},
    }
    assert config["targets"]["laptop"]["auth"] == {"provider": "anonymous"}
    assert config["defaults"] == {"target": "prod", "output": "kv"}
    assert config["aliases"] == {
        "person": {"target": "prod", "graph": "kb", "query": "find", "params": {"limit": 3}}
    }
    assert home.credentials.read_text() == CREDENTIALS


async def test_it_keeps_comments_and_a_backup_and_can_be_repeated_and_undone(local, home, path):
    assert (await local.ok("setup_omnigraph"))["backups"] == [f"{path}.bak"]
    converted = path.read_text()
    assert sorted(re.findall("# .*", converted)) == sorted(re.findall("# .*", OLDER))
    assert f"endpoint: {URL}  # behind the VPN" in converted
    assert (home.path / "config.yaml.bak").read_text() == OLDER
    assert (await local.ok("setup_omnigraph"))["written"] == [] and path.read_text() == converted
    await local.ok("setup_omnigraph", remove=True)
    assert path.read_text() == OLDER and not (home.path / "credd.yaml").exists()
    assert (await local.ok("setup_omnigraph", remove=True))["written"] == []


async def test_undoing_it_keeps_what_was_added_since(local, home, path):
    before = await behaviour(local)
    await local.ok("setup_omnigraph")
    await local.ok("store", server="later", url="https://later.test", token="L")
    await local.ok("setup_omnigraph", remove=True)
    assert await behaviour(local) == before and await local.token("later") == "L"
    config = yaml.safe_load(path.read_text())
    assert set(config) == {"servers", "defaults", "operator", "profiles", "aliases"}
    assert all(list(server) == ["url"] for server in config["servers"].values())
    assert len(config["servers"]) == 6 and config["aliases"]["person"]["args"] == ["name"]
    assert config["defaults"] == yaml.safe_load(OLDER)["defaults"]


async def test_undoing_it_leaves_omnigraphs_own_targets_usable(local, home, path):
    before = await behaviour(local)
    await local.ok("setup_omnigraph")
    theirs = "targets:\n  disk: {kind: direct, scope: graph, uri: 'file:///g'}\n"
    path.write_text(path.read_text().replace("targets:\n", theirs))
    await local.ok("setup_omnigraph", remove=True)
    assert list(validated(path.read_text())["targets"]) == ["disk", "laptop"]
    assert await behaviour(local) == before


async def test_a_moved_source_does_not_follow_its_name_to_another_target(local, home, path):
    await local.ok("setup_omnigraph")
    path.write_text(path.read_text().replace("https://minted.test", "https://third.test"))
    reply = await local.call("get", url="https://third.test")
    assert reply["error"]["code"] == "no_credential" and "has another" in reply["warnings"][0]
    assert "another URL" in (await local.ok("setup_omnigraph"))["left"]["minted"]


async def test_a_server_by_name_is_still_the_whole_server(local, path):
    await local.ok("setup_omnigraph")
    assert (await local.ok("locate", server="prod"))["target"]["url"] == URL


async def test_with_an_older_release_it_is_undone_without_a_backup(local, home):
    install_version(home, "0.8.0")
    path = home.path / "config.yaml"
    await local.ok("setup_omnigraph")
    await local.ok("setup_omnigraph", remove=True)
    assert not path.exists()
    await local.ok("setup_omnigraph")
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    assert path.read_text().startswith("version: 1\ntargets:\n  prod:\n    kind: server\n")
    await local.ok("setup_omnigraph", remove=True)
    assert yaml.safe_load(path.read_text()) == {"servers": {"prod": {"url": URL}}}
    assert not (home.path / "credd.yaml").exists()


async def test_a_home_that_began_newer_comes_back_with_its_default_and_aliases(local, home, path):
    await local.ok("setup_omnigraph")
    converted = validated(path.read_text())
    (home.path / "config.yaml.bak").unlink()
    await local.ok("setup_omnigraph", remove=True)
    assert list(validated(path.read_text())["targets"]) == ["laptop"]
    await local.ok("setup_omnigraph")
    assert validated(path.read_text()) == converted


async def test_older_keys_can_be_migrated_after_they_have_moved(local, home, path):
    await local.ok("setup_omnigraph")
    converted = path.read_text()
    assert (await local.ok("config_migrate", write=True))["written"] == [f"{home.path}/credd.yaml"]
    assert path.read_text() == converted and await local.token(graph="old", env=ENV) == "O"


async def test_a_key_that_credd_yaml_cannot_take_is_named(local, home):
    path = home.config("servers: {prod: {url: 'https://a.test', note: x}}")
    write(home.path / "credd.yaml", "version: 1\n")
    message = (await local.error("setup_omnigraph"))["message"]
    assert message.startswith(f"a key of {path} ") and message.endswith(
        ": servers.prod.note: unknown key"
    )


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("version", ["1", '"1"'])
async def test_unusual_spellings_convert_and_a_quoted_hash_is_no_comment(
    local, home, newline, version
):
    text = f"version: {version}\nservers:\n  a:\n    url: https://a.test\n    auth: {{bearer: {{token: {{command: [echo, 'x #y']}}}}}} # z\n"
    path = home.config(text.replace("\n", newline).encode())
    await local.ok("setup_omnigraph")
    assert validated(path.read_text()) and re.findall("#.*", path.read_text()) == ["# z"]
    assert await local.token("a") == "x #y"


async def test_a_file_with_anchors_is_written_out(local, home):
    path = home.config("servers:\n  # why\n  a: &same {url: 'https://a.test'}\n  b: *same\n")
    await local.ok("setup_omnigraph")
    assert list(validated(path.read_text())["targets"]) == ["a", "b"]
    assert path.read_text().startswith("# why\n")


async def test_a_broken_config_is_left_alone(local, home):
    path = home.config("servers: {a: {url: nonsense}}")
    assert "servers.a.url" in (await local.error("setup_omnigraph"))["message"]
    assert sorted(file.name for file in home.path.glob("*.yaml*")) == [
        path.name,
        f"{path.name}.lock",
    ]


names = st.sampled_from(["a", "b.c", "no", "2024"])
servers = st.fixed_dictionaries(
    {
        "url": st.sampled_from(
            ["https://a.test", "https://b.test/x/", "http://127.0.0.1:1", "https://a.test/graphs/g"]
        )
    },
    optional={
        "auth": st.sampled_from([{"none": {}}, {"bearer": {"token": {"env": "E"}}}, None]),
        "ca_file": st.sampled_from(["ca.pem", "~/ca.pem"]),
        "default_graph": st.sampled_from(["kb", "not_an_id"]),
    },
)
aliases = st.fixed_dictionaries(
    {"query": st.just("q")},
    optional={
        "server": names,
        "graph": st.sampled_from(["kb", "entry", "a/kb"]),
        "args": st.just(["x"]),
        "params": st.sampled_from([{"n": 1, "t": "1", "z": None}, None]),
        "branch": st.just("dev"),
    },
)
configs = st.fixed_dictionaries(
    {},
    optional={
        "version": st.just(1),
        "servers": st.dictionaries(names, servers, max_size=3),
        "aliases": st.dictionaries(names, aliases, max_size=2),
        "defaults": st.fixed_dictionaries(
            {},
            optional={
                "server": names,
                "graph": st.sampled_from(["kb", "entry"]),
                "output": st.just("csv"),
            },
        ),
        "graphs": st.just({"entry": {"server": "a", "graph_id": "other"}}),
        "profiles": st.just({"p": {"server": "a"}}),
    },
)


def test_any_home_converts_to_a_file_that_omnigraph_reads_and_comes_back(home):
    def tokens():
        env = {"E": "e", "OMNIGRAPH_TOKEN_A": "a", "OMNIGRAPH_BEARER_TOKEN": "B"}
        asked = [None, "a", "b.c", "no", "2024", "https://a.test", "https://b.test/x"]
        replies = [raw.call("get", server=server, env=env) for server in asked]
        return [reply.get("credential") or reply["error"]["code"] for reply in replies]

    @settings(max_examples=80)
    @given(configs, st.dictionaries(names, servers, max_size=1), st.booleans(), st.booleans())
    def check(config, own_servers, is_flow, is_edited):
        for file in home.path.glob("*.yaml*"):
            file.unlink()
        path = home.config(text := yaml.safe_dump(config, default_flow_style=is_flow))
        if own_servers:
            write(home.path / "credd.yaml", yaml.safe_dump({"servers": own_servers}))
        before = tokens()
        assert raw.call("setup_omnigraph").get("error") is None
        validated(path.read_text())
        assert tokens() == before and raw.call("setup_omnigraph")["written"] == []
        if is_edited:
            path.write_text(path.read_text() + "# edited\n")
        assert raw.call("setup_omnigraph", remove=True).get("error") is None
        assert tokens() == before and "helper" not in path.read_text()
        assert is_edited or path.read_text() == text

    with home.raw() as raw:
        check()


def findings(home, check):
    found = json.loads(home.cred("doctor", "--json").stdout)["findings"]
    return [(each["level"], each["fix"]) for each in found if each["check"] == check]


def test_after_an_upgrade_doctor_leads_to_a_cli_that_works(home):
    with https_server(home, token="T") as server:
        home.config(f"servers: {{prod: {{url: '{server.url}', ca_file: ca.pem}}}}")
        home.login(url=None)
        assert findings(home, "omnigraph") == []
        install_newer_cli(home)
        query = ("omnigraph", "query", "people", "--target", "prod", "--graph", "kb")
        assert "unknown field `servers`" in home.run(*query).stderr
        assert findings(home, "omnigraph") == [("warning", "run: omnigraph-cred setup omnigraph")]
        assert "for: prod." in home.ok("setup", "omnigraph")
        assert "Ada" in home.run(*query).stdout and findings(home, "omnigraph") == [("ok", None)]


def test_it_says_when_the_installed_release_is_too_old_for_the_result(home):
    install_version(home, "0.13.0")
    home.login()
    assert findings(home, "omnigraph") == [("ok", None)]
    assert "omnigraph is 0.13" in home.cred("setup", "omnigraph").stderr
    assert findings(home, "omnigraph")[0][1].endswith("setup omnigraph --remove")


def test_a_helper_that_was_installed_elsewhere_is_found_and_mended(home):
    home.login()
    home.ok("setup", "omnigraph")
    path = home.path / "config.yaml"
    converted = path.read_text()
    path.write_text(converted.replace(str(BIN), "/gone"))
    assert findings(home, "omnigraph") == [("warning", "run: omnigraph-cred setup omnigraph")]
    home.ok("setup", "omnigraph")
    assert path.read_text() == converted
