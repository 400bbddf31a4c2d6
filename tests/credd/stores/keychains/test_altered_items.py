"""Keychains that alter what they hold, and items that someone has damaged."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.stores import keychain_item
from omnigraph_credd.stores.base import Entry
from tests.support.home import URL
from tests.support.keychain import AWKWARD

HOST = {"protocol": "https", "host": "git.test"}
GIT_ITEM = "omnigraph:git/https/git.test"


def overwrite(home, keychain, service, secret):
    account = json.loads((home.path / "stores.json").read_text())["account"]
    keychain.save(service, secret, "username", account)
    home.ok("lock")


def new_session(home, bus):
    home.kill()
    bus.start_as_after_automatic_login()


@pytest.fixture
def automatic(home, bus):
    home.env |= bus.env
    return bus.start_as_after_automatic_login()


@given(st.text(st.characters(exclude_categories=()) | st.sampled_from('%\\\\"{}2Ff'), min_size=1))
def test_any_text_comes_back_from_a_form_with_nothing_to_alter(text):
    item = keychain_item.encode(Entry(token=Secret(text)))
    assert item.isascii() and item.isprintable() and not set(item[1:-1]) & set("\\{}")
    assert keychain_item.decode("s", item) == Entry(token=Secret(text))


def test_an_ordinary_token_stays_legible():
    token = "eyJh.b-c_d+e/f=~ 100% $x"
    assert f'"token": "{token}"' in keychain_item.encode(Entry(token=Secret(token)))


def test_a_blank_password_keyring_opens_with_no_dialog_and_alters_nothing(home, automatic):
    names = ["prod", "CORP\\new {TITLE} é;=#"]
    for number, name in enumerate(names):
        assert home.login(name, AWKWARD, f"{URL}/{number}").returncode == 0
    accounts = {"first": "plain", "CORP\\tom": 'p\\n"é\\\\'}
    for username, password in accounts.items():
        home.git("store", **HOST, username=username, password=password)
    # Each session reads the file and writes it again, which is what used to halve backslashes.
    for session in range(3):
        new_session(home, automatic)
        with automatic.dialogs() as was_raised:
            assert [home.token(name) for name in names] == [AWKWARD] * 2 and not was_raised()
        automatic.save("another-program", str(session))
        assert {u: home.git("get", **HOST, username=u)["password"] for u in accounts} == accounts


@pytest.mark.parametrize("earlier_sessions", [0, 1, 3])
def test_git_accounts_that_such_a_keyring_has_altered_in_version_1_are_read_again(
    home, automatic, earlier_sessions
):
    home.git("store", **HOST, username="first", password="plain")
    entries = [HOST | {"username": name, "password": "p"} for name in ("CORP\\me", "first", "é")]
    version_1 = json.dumps({"v": 1, "git": json.dumps({"v": 1, "entries": entries})})
    overwrite(home, automatic, GIT_ITEM, version_1)
    new_session(home, automatic)
    for _ in range(earlier_sessions):
        automatic.save("another-program", "rewrites the keyring")
        new_session(home, automatic)
    for session in range(3):
        for username in ("first", "CORP\\me"):
            assert home.git("get", **HOST, username=username)["password"] == "p"
        automatic.save("another-program", str(session))
        new_session(home, automatic)


@pytest.mark.parametrize(
    "secret",
    [
        '{"v": 1, "token": "a", "refresh_token": "mark',
        '{"v": 2, "token": "%FF"}',
        '{"v": 2, "token": 1}',
        " ",
    ],
)
def test_a_bad_item_harms_no_other_shows_in_doctor_and_can_be_replaced(home, keychain, secret):
    for name in ("bad", "good"):
        home.login(name, name, f"{URL}/{name}")
    home.git("store", **HOST, username="u", password="old")
    for service in ("omnigraph:bad", GIT_ITEM):
        overwrite(home, keychain, service, secret)
    assert (home.token("bad"), home.token("good")) == ("!damaged_store", "good")
    assert [row["state"] for row in home.json("status")["servers"]] == ["damaged_store", "ok"]
    doctor = home.cred("doctor")
    assert doctor.returncode == 6 and "mark" not in doctor.stdout
    assert "omnigraph:bad has been altered" in doctor.stdout and GIT_ITEM in doctor.stdout
    assert "1 moved" in home.error("move", "--to", "file")["message"]

    assert home.git("get", **HOST) == {}
    home.git("store", **HOST, username="u", password="new")
    assert home.login("bad", "mended", None).returncode == 0
    assert (home.token("bad"), home.git("get", **HOST)["password"]) == ("mended", "new")
    assert home.cred("doctor").returncode == 0 and keychain.items("omnigraph:bad") == 1


def test_a_bad_item_can_be_removed(home, keychain):
    home.login()
    home.git("store", **HOST, username="u", password="old")
    for service in ("omnigraph:prod", GIT_ITEM):
        overwrite(home, keychain, service, '{"v": 1, "tok')
    home.ok("logout", "prod")
    asked = "protocol=https\nhost=git.test\nusername=mistyped\n"
    for action in ("get", "erase"):
        assert (
            "has been altered" in home.run("git-credential-omnigraph", action, input=asked).stderr
        )
    assert keychain.items(GIT_ITEM) == 1
    home.git("erase", **HOST)
    assert keychain.items("omnigraph:prod") == keychain.items(GIT_ITEM) == 0


def test_git_does_not_overwrite_an_item_of_a_later_release(home, keychain):
    home.git("store", **HOST, username="u", password="old")
    overwrite(home, keychain, GIT_ITEM, '{"v": 3}')
    home.git("store", **HOST, username="u", password="new")
    assert (
        keychain.lookup(GIT_ITEM) == '{"v": 3}' and "format version 3" in home.cred("doctor").stdout
    )


def test_a_copy_that_was_saved_by_hand_does_not_hide_a_new_login(home, keychain):
    home.login("other", "O", "https://other.test")
    overwrite(home, keychain, "omnigraph:prod", "by hand")
    assert home.login(token="new").returncode == 0
    assert (home.token("prod"), keychain.items("omnigraph:prod")) == ("new", 1)


@given(st.text(st.characters(max_codepoint=255), min_size=1))
def test_an_intact_git_item_of_version_1_is_read_as_it_is(password):
    git = json.dumps({"v": 1, "entries": [{"password": password}]})
    assert keychain_item.decode("s", json.dumps({"v": 1, "git": git})) == Entry(git=Secret(git))
