"""What a release stored opens in every later one.

The folders 1, 2 and 3 in tests/formats have what the releases 0.1.0, 0.2.0 and 0.3.0 added. Never
change them: the next release gets a new folder.
"""

import json
import os
import shutil
from datetime import datetime

import pytest

from omnigraph_cred.cli import local_server
from omnigraph_credd.config import presets
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.config.merge import Operator
from tests.support.home import ROOT, URL, write
from tests.support.providers import ScriptedProvider
from tests.support.terminal import Terminal

STORED = ROOT / "tests" / "formats" / "1"
ADDED = STORED.with_name("2")
THIRD = STORED.with_name("3")


@pytest.fixture
def old_home(home):
    for path in (STORED / "home").rglob("*"):
        if path.is_file():
            write(home.path / path.relative_to(STORED / "home"), path.read_bytes())
    return home


def test_the_credentials_file_and_the_state(old_home):
    assert old_home.token(URL) == old_home.token() == "in-the-file"
    assert old_home.git("get", protocol="https", host="git.test") == {
        "username": "ada",
        "password": "é p",
    }
    (row,) = old_home.json("status", "sso")["servers"]
    assert (row["state"], row["subject"], row["renews"]) == ("ok", "ada", True)
    assert old_home.json("audit", "-n", "99")["records"][0]["op"] == "store"


def test_the_vault_and_the_index(old_home):
    assert old_home.token("sealed") == "!locked"
    old_home.ok("unlock", input="fixture\n")
    assert old_home.token("sealed") == "in-the-vault"


def test_a_keychain_item(old_home, keychain):
    item = json.loads((STORED / "keychain.json").read_text())
    keychain.save(item["service"], item["secret"], "username", item["username"])
    assert old_home.token("kept") == "in-the-keychain"


@pytest.fixture
def token(local):
    """It has expired since, so the daemon's clock goes back to the day when it was issued."""
    (cache,) = (STORED / "home" / "state" / "jwks").iterdir()
    local.clock.jumped = json.loads(cache.read_text())["fetched_at"] - local.clock.wall()
    return (STORED / "token.jwt").read_text()


@pytest.mark.parametrize("gate", ["cached-keys", "bundle"])
async def test_a_gates_cached_keys_and_stored_bundle(old_home, local, token, gate):
    await local.ok("gate_open", config=str(STORED / f"{gate}.yaml"))
    verdict = await local.ok("verify", token=token, needs=[{"action": "change"}])
    assert (verdict["actor"], verdict["outcome"]) == (
        "ada",
        "allow" if gate == "bundle" else "deny",
    )


def test_a_leases_log(home):
    write(home.path / "state" / "leases" / "0123abcd.log", (ADDED / "lease.log").read_bytes())
    _, allowed, refused = home.ok("leases", "log", "0123abcd").splitlines()
    assert allowed.split()[1:] == ["POST", "/queries/{name}", "people", "é", "-", "allowed"]
    assert refused.endswith("main    -       refused: changing branch 'main'")


def test_a_leases_log_with_statuses(home):
    stored = THIRD / "lease.log"
    write(home.path / "state" / "leases" / "0123abcd.log", stored.read_bytes())
    assert home.ok("leases", "log", "0123abcd").split()[-3:] == ["triage", "409", "allowed"]


def test_a_leases_log_in_parts_with_its_counts(home):
    shutil.copytree(THIRD / "long-lease", home.path / "state" / "leases")
    records = home.json("leases", "log", "0123abcd")["records"]
    assert [record.get("count", 1) for record in records] == [1, 4, 1, 1, 1, 1, 1, 1]
    times = [record["time"] for record in records]
    assert times == sorted(times) and {record["query"] for record in records} == {"people"}


@pytest.mark.parametrize(("suffix", "refusal"), [("resumable", None), ("locked", "locked")])
async def test_the_mark_of_a_lease_that_may_be_opened_again(home, local, suffix, refusal):
    write(home.path / "state" / "leases" / f"0123abcd.{os.getpid()}.{suffix}", "")
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    terms = {"graph": "prod/kb", "command": ["mcp"], "resumes": "0123abcd"}
    terms |= {"proxy_url": "http://127.0.0.1:9", "proxy_token": "a-stand-in"}
    reply = await local.call("lease_open", **terms)
    assert reply.get("error", {}).get("code") == refusal


async def test_a_gates_list_with_an_old_token_and_its_deny_list(home, local):
    shutil.copytree(THIRD / "gate", home.cwd, dirs_exist_ok=True)
    home.env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"] = tokens = home.cwd / "tokens.json"
    new_token = json.loads(tokens.read_text())["ci"]

    async def outcome(token):
        needs = [{"action": "change", "branch": "dev"}]
        return (await local.ok("verify", token=token, graph="kb", needs=needs))["outcome"]

    await local.ok("gate_open")
    overlap_ends = datetime.fromisoformat("2027-01-02T06:09:11Z").timestamp()
    local.clock.jumped = overlap_ends - 60 - local.clock.wall()
    assert await outcome("old-token") == await outcome(new_token) == "allow"
    local.clock.jumped += 120
    assert (await outcome("old-token"), await outcome(new_token)) == ("unauthenticated", "allow")

    local.restart()
    home.env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"] = write(home.cwd / "eve.json", '{"eve": "E"}')
    await local.ok("gate_open")
    assert await outcome("E") == "deny"


def test_a_gates_log(home):
    printed = home.ok("log", THIRD / "gate" / "gate.log", "--json", program="omnigraph-gate")
    requests = [json.loads(line) for line in printed.splitlines()]
    assert [(each["actor"], each["branch"], each["outcome"]) for each in requests] == [
        ("ci", "dev", "written"),
        (None, None, "refused"),
    ]


def test_the_config_keys_for_presets_and_for_a_command_that_prompts(home):
    path = write(home.path / "credd.yaml", (THIRD / "credd.yaml").read_bytes())
    assert home.token("prod") == "from-a-command"
    settings = Operator.of(parse_layer("operator", path, path.read_bytes())).settings
    preset = presets.resolve("reviewer", settings.presets)
    assert (preset.command, preset.hosts) == (("sh",), ("pypi.org",))
    assert preset.keys["MODEL_KEY"].url_variable == "MODEL_URL"


async def test_what_is_known_of_branches(home, local):
    stored = THIRD / "branches.json"
    write(home.path / "state" / "branches.json", stored.read_bytes())
    lent, scratch = (await local.ok("branches", url="https://graph.test/graphs/kb"))["branches"]
    assert (lent["lease"], lent["base"], lent["start"]) == ("0123abcd", "dev", "01START")
    review = {"target": "dev", "commit": "01HEAD", "target_commit": "01BASE", "changes": "e3b0"}
    assert lent["reviews"] == [review]
    assert scratch["scratch_of"] == 4321


def test_a_yes_that_was_given_to_a_checkout(home):
    write(home.path / "state" / "consents.json", (ADDED / "consents.json").read_bytes())
    home.project("graphs: {g: {uri: 'https://theirs.test', bearer_token_env: MINE}}")
    terminal = Terminal(home, "omnigraph-cred", "token", "https://theirs.test", env={"MINE": "T0"})
    assert terminal.finish() == 0
    assert "T0" in terminal.screen and "[y/N]" not in terminal.screen


async def test_a_policy_that_a_gate_kept(old_home, local, token):
    (bundle,) = (old_home.path / "state" / "bundles").iterdir()
    write(bundle.with_suffix(".policies.json"), (ADDED / "policies.json").read_bytes())
    write(old_home.cwd / "bundle.pub", (STORED / "bundle.pub").read_bytes())
    config = (STORED / "bundle.yaml").read_text()
    old_home.project(f"version: 1\ngraphs: {{kb: {{storage: kb.omni}}}}\n{config}")
    await local.ok("gate_open")
    verdict = await local.ok("verify", token=token, graph="kb", needs=[{"action": "change"}])
    assert (verdict["outcome"], verdict["rule"]) == ("allow", "ada-change")


async def test_a_sign_in_with_a_client_secret_and_a_refusal(home, local):
    with ScriptedProvider() as provider:
        sample = (ADDED / "credentials").read_text()
        write(home.credentials, sample.replace("https://id.example.com", provider.url))
        oauth = {"issuer": provider.url, "client_id": "cli"}
        home.config(json.dumps({"servers": {"sso": {"url": URL, "auth": {"oauth": oauth}}}}))
        (row,) = (await local.ok("status"))["servers"]
        assert "the secret has expired" in row["message"] and "--client-secret" in row["hint"]
        provider.answers["/token"] = [provider.tokens(id_token="the-next-id-token")]
        assert await local.token("sso") == "the-next-id-token"
    assert provider.requests[-1].headers["authorization"] == "Basic Y2xpOmEtY2xpZW50LXNlY3JldA=="


def test_a_keychain_item_of_version_2(home, keychain):
    home.login()
    account = json.loads((home.path / "stores.json").read_text())["account"]
    keychain.save("omnigraph:prod", (ADDED / "keychain.json").read_text(), "username", account)
    home.ok("lock")
    assert home.token("prod") == "in\\the{keychain} 100%"


def test_a_server_that_use_chose(home):
    write(home.path / "state" / "active.yaml", (ADDED / "active.yaml").read_bytes())
    home.login()
    home.login("staging", "S", "https://staging.test")
    assert home.token() == "S"


def test_the_record_of_quickstarts_server(home):
    write(home.path / "state" / "quickstart.json", (ADDED / "quickstart.json").read_bytes())
    assert local_server.has_served("http://127.0.0.1:33519")
