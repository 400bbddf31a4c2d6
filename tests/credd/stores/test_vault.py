import hashlib

import pytest

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.stores import sealed
from tests.support.home import URL, write
from tests.support.terminal import Terminal


@pytest.fixture
def vault(home):
    home.ok("vault", "init", input="pass\n")
    home.login()
    return home.path / "vault"


@pytest.mark.afresh
def test_each_passphrase_gets_the_cost_that_rfc_9106_recommends_and_a_new_salt(home, vault):
    first = sealed.recipe_of(vault.read_bytes())
    home.ok("vault", "passwd", input="pass\nnew\n")
    second = sealed.recipe_of(vault.read_bytes())
    for recipe in (first, second):
        assert (recipe.memory_kib, recipe.iterations, recipe.lanes) == (64 * 1024, 3, 4)
    assert first.salt != second.salt
    home.ok("lock")
    home.ok("unlock", input="new\n")
    assert home.token("prod") == "T"


def test_a_locked_vault_blocks_only_what_it_holds(home, vault):
    home.login("plain", "P", "https://plain.test", "--store", "file")
    home.ok("lock")
    error = home.error("token", "prod")
    assert (error["code"], error["exit"], error["hint"]) == (
        "locked",
        5,
        "run: omnigraph-cred unlock",
    )
    assert home.token("plain") == "P"
    assert home.token("https://unknown.test") == "!no_credential"
    assert home.git("get", protocol="https", host="git.test") == {}
    assert home.login("new", "marked", "https://new.test").returncode == 5
    assert home.holders("marked") == []
    assert [row["state"] for row in home.json("status")["servers"]] == ["ok", "locked"]


def test_a_locked_vault_is_not_skipped_for_the_next_source(home, vault):
    write(home.credentials, "[prod]\ntoken = older\n")
    home.ok("lock")
    assert (
        home.token("prod", env={"OMNIGRAPH_SERVER": "prod", "OMNIGRAPH_BEARER_TOKEN": "B"})
        == "!locked"
    )


def test_a_wrong_passphrase_changes_nothing(home, vault):
    before = vault.read_bytes()
    home.ok("lock")
    for command in (["unlock"], ["vault", "passwd"]):
        assert "wrong passphrase" in home.error(*command, input="nope\nnew\n")["message"]
    assert home.error("vault", "init", input="new\n")["code"] == "usage"
    assert vault.read_bytes() == before and home.token("prod") == "!locked"


def test_passwd_replaces_the_passphrase(home, vault):
    assert home.error("vault", "passwd", input="pass\n\n")["code"] == "bad_request"
    home.ok("vault", "passwd", input="pass\n caf\u00e9 \n")
    home.kill()
    assert home.error("unlock", input="pass\n")["code"] == "locked"
    home.ok("unlock", input=" cafe\u0301 \r\n")
    assert home.token("prod") == "T"


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:60] + bytes([b[60] ^ 1]) + b[61:]]
)
def test_a_damaged_vault_is_reported_and_left_as_it_is(home, vault, damage):
    vault.write_bytes(damaged := damage(vault.read_bytes()))
    for command in (("token", "prod"), ("unlock",), ("login", "x"), ("vault", "passwd")):
        assert home.error(*command, input="pass\nnew\n")["code"] == "damaged_store"
    assert vault.read_bytes() == damaged


def test_every_byte_is_authenticated_even_if_the_checksum_is_mended():
    key = sealed.Key.derive(Secret("p"), sealed.Recipe(8, 1, 1, bytes(16)))
    data = sealed.seal(b"secret", key)
    assert sealed.unseal(data, key) == b"secret"
    for at in range(len(data) - 32):
        body = data[:at] + bytes([data[at] ^ 0x80]) + data[at + 1 : -32]
        with pytest.raises(sealed.WrongKey):
            sealed.unseal(body + hashlib.sha256(body).digest(), key)


@pytest.mark.parametrize(("at", "said"), [(9, "upgrade"), (10, "out of range")])
def test_a_newer_version_or_a_huge_cost_is_refused_before_any_work(home, vault, at, said):
    body = bytearray(vault.read_bytes()[:-32])
    body[at] = 0x7F
    vault.write_bytes(body + hashlib.sha256(body).digest())
    assert said in str(home.error("unlock", input="pass\n"))


def test_an_open_mode_is_refused(home, vault):
    vault.chmod(0o644)
    assert home.error("token", "prod")["hint"] == f"run: chmod 600 {vault}"


async def test_it_locks_when_idle_and_use_keeps_it_open(local, home):
    home.config("credentials: {lock_after: 10m}\n")
    await local.ok("vault_init", passphrase="pass")
    await local.ok("store", server="prod", url=URL, token="T")
    for _ in range(3):
        local.clock.passed += 590
        assert await local.token("prod") == "T"
    local.clock.passed += 601
    assert await local.token("prod") == "!locked"


def test_a_systemd_credential_unlocks_it_except_after_lock(home, vault):
    home.kill()
    write(home.root / "given" / "omnigraph-vault-passphrase", "pass\n")
    home.spawn(
        "omnigraph-credd", env={"CREDENTIALS_DIRECTORY": home.root / "given"}
    ).stderr.readline()
    assert home.token("prod") == "T"
    home.ok("lock")
    assert home.token("prod") == "!locked"
    home.ok("unlock")
    assert home.token("prod") == "T"


def test_a_logout_while_locked_stays_a_logout(home, vault):
    home.ok("lock")
    assert "old copy" in home.cred("logout", "prod").stderr
    size = vault.stat().st_size
    home.ok("unlock", input="pass\n")
    assert home.token("prod") == "!no_credential" and vault.stat().st_size < size


def test_unlock_finds_the_logins_again_if_the_index_is_lost(home, vault):
    (home.path / "stores.json").write_text("{")
    assert home.token("prod") == "!damaged_store"
    (home.path / "stores.json").unlink()
    home.ok("unlock", input="pass\n")
    assert home.token("prod") == "T"


def test_on_a_terminal_the_passphrase_is_hidden_and_asked_twice(home):
    for second, status in (("other", 2), ("hush", 0)):
        terminal = Terminal(home, "omnigraph-cred", "vault", "init")
        terminal.answer("New passphrase: ", "hush\n")
        terminal.answer("again: ", second + "\n")
        assert terminal.finish() == status and "hush" not in terminal.screen
    home.ok("lock")
    terminal = Terminal(home, "omnigraph-cred", "unlock")
    terminal.answer("Passphrase: ", "husx\x7fh\n")
    assert terminal.finish() == 0


@pytest.mark.parametrize("meanwhile", ["vault away", "backup restored", "index lost"])
def test_unlock_never_brings_back_a_token_that_was_given_up(home, vault, meanwhile):
    home.login("b", "old", "https://b.test")
    backup = vault.read_bytes()
    if meanwhile != "backup restored":
        (vault if meanwhile == "vault away" else home.path / "stores.json").unlink()
    home.ok("logout", "prod")
    home.login("b", "new", None, "--store", "file")
    if meanwhile != "index lost":
        write(vault, backup)
    home.ok("unlock", input="pass\n")
    assert (home.token("prod"), home.token("b")) == ("!no_credential", "new")


def test_a_vault_that_is_missing_is_no_reason_for_plain_text(home, vault):
    vault.unlink()
    assert home.login(token="marked").returncode == 7 and home.holders("marked") == []
    home.ok("vault", "init", input="pass\n")
    assert (
        "gone from the vault" in home.ok("doctor")
        and "no longer there" in home.cred("token", "prod").stderr
    )


def test_a_damaged_index_stops_a_login_before_any_write(home):
    home.login()
    write(home.path / "stores.json", "{")
    assert home.login("prod", "new", "https://new.test", "--store", "file").returncode == 6
    (home.path / "stores.json").unlink()
    assert home.token("prod") == "T"


async def test_looking_is_not_use(local, home):
    home.config("credentials: {lock_after: 10m}\n")
    await local.ok("vault_init", passphrase="pass")
    await local.ok("store", server="prod", url=URL, token="T")
    for state in ("unlocked", "locked"):
        local.clock.passed += 400
        assert (await local.ok("status"))["vault"] == state
