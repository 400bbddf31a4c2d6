import itertools

import pytest

from tests.support.home import URL, drafts_in, write

PLAIN_CONFIG = f"servers:\n  prod: {{url: {URL}}}\n  dev: {{url: 'http://127.0.0.1:8080'}}\n"
PLAIN_FILE = "# mine\n[prod]\ntoken = marked-1\n\n[dev]\ntoken = marked-2\n"

# A daemon that is killed just before its Nth fsync or rename.
DOOMED = """
import itertools, os, sys
steps = itertools.count(1)
def doomed(call):
    return lambda *a: os.kill(os.getpid(), 9) if next(steps) == int(os.environ["STEP"]) else call(*a)
os.fsync, os.replace = doomed(os.fsync), doomed(os.replace)
from omnigraph_credd.__main__ import main
main()
"""


@pytest.fixture
def plain_text_user(home):
    home.config(PLAIN_CONFIG)
    write(home.credentials, PLAIN_FILE)


@pytest.mark.parametrize("store", ["vault", "keychain"], indirect=True)
def test_one_command_takes_a_file_out_of_plain_text_and_back(home, plain_text_user, store):
    done = home.cred("move", "--to", store)
    assert done.returncode == 0 and "omnigraph-cred exec" in done.stderr
    assert home.holders("marked") == [] and home.credentials.read_text() == "# mine\n"
    assert (home.token("prod"), home.json("token", "dev")["source"]) == ("marked-1", store)
    assert home.json("move", "--to", store)["moved"] == []
    assert home.json("move", "--to", "file", "dev")["moved"] == [{"name": "dev", "from": store}]
    assert home.holders("marked-2") == ["credentials"] and home.holders("marked-1") == []


def test_a_move_from_the_keychain_leaves_no_item(home, keychain):
    home.login()
    home.git("store", protocol="https", host="git.test", username="u", password="p")
    home.ok("vault", "init", input="pass\n")
    assert len(home.json("move", "--to", "vault")["moved"]) == 2
    assert (
        keychain.lookup("omnigraph:prod") == keychain.lookup("omnigraph:git/https/git.test") == ""
    )
    assert home.git("get", protocol="https", host="git.test")["password"] == "p"


def test_a_move_that_cannot_be_made_removes_nothing(home, plain_text_user):
    assert home.error("move", "--to", "vault")["code"] == "unavailable"
    assert home.error("move", "--to", "keychain")["code"] == "unavailable"
    assert home.error("move", "--to", "file", "nobody")["code"] == "no_credential"
    assert home.credentials.read_text() == PLAIN_FILE


def test_two_different_tokens_of_one_name_are_both_kept(home, keychain):
    home.login(token="ours")
    write(home.credentials, PLAIN_FILE)
    assert "different secrets for 'prod'" in home.error("move", "--to", "keychain")["message"]
    assert (home.token("prod"), home.holders("marked-1"), home.holders("marked-2")) == (
        "ours",
        ["credentials"],
        [],
    )


def test_naming_a_credential_finds_it_again_if_the_index_is_lost(home, keychain):
    home.login()
    (home.path / "stores.json").unlink()
    home.ok("move", "--to", "keychain", "prod")
    assert home.token("prod") == "T"


def killed_at_each_step(home, op, **fields):
    """Runs `op` on daemons that die at ever later steps, and yields after each death."""
    home.start()  # The first daemon of a home writes its .gitignore.
    for step in itertools.count(1):
        home.kill()
        home.spawn("python", "-c", DOOMED, env={"STEP": step}).stderr.readline()
        with home.raw() as raw:
            raw.call("unlock", passphrase="pass")
            survived = raw.call(op, **fields)
        home.kill()
        if survived:
            assert survived["ok"] and step > 3, survived
            return
        yield


@pytest.mark.parametrize("store", ["vault", "keychain"], indirect=True)
def test_a_kill_at_any_step_of_a_move_loses_nothing(home, plain_text_user, store):
    for _ in killed_at_each_step(home, "move", to=store, names=["prod"], env=home.env):
        home.call("unlock", passphrase="pass")
        assert home.token("prod") == "marked-1"
        assert not drafts_in(home.path)
        assert home.call("move", to=store, env=home.env)["ok"] and home.holders("marked") == []
        assert home.call("move", to="file", env=home.env)["ok"]


def test_a_kill_at_any_step_of_passwd_loses_nothing(home):
    home.ok("vault", "init", input="pass\n")
    home.login()
    original = (home.path / "vault").read_bytes()
    for _ in killed_at_each_step(home, "vault_passwd", passphrase="pass", new_passphrase="new"):
        assert [home.call("unlock", passphrase=p)["ok"] for p in ("pass", "new")].count(True) == 1
        assert home.token("prod") == "T"
        write(home.path / "vault", original)
