"""What every store promises. Each test runs against the file, the vault and gnome-keyring."""

import string

from tests.support.home import URL

HOST = {"protocol": "https", "host": "git.test"}


def restart(home, store):
    home.kill()
    if store == "vault":
        home.ok("unlock", input="pass\n")


def test_a_login_survives_a_killed_daemon_until_logout(home, store):
    token = f'"{string.punctuation} x"'
    assert home.login(token=token).returncode == 0
    restart(home, store)
    assert home.json("token", "prod") == {
        "server": "prod",
        "endpoint": URL,
        "method": "bearer",
        "token": token,
        "source": store,
    }
    assert home.json("logout", "prod")["erased"] is True
    assert home.json("logout", "prod")["erased"] is False
    restart(home, store)
    assert home.token("prod") == "!no_credential"


def test_a_rotation_changes_that_login_alone(home, store):
    home.login("a", "one", "https://a.test")
    home.login("ä b", "two", "https://b.test")
    assert home.token("a") == "one"
    home.login("a", "x" * 65536, None)
    assert (home.token("a"), home.token("ä b")) == ("x" * 65536, "two")
    assert {row["name"]: row["store"] for row in home.json("status")["servers"]} == {
        "a": store,
        "ä b": store,
    }


def test_a_login_is_bound_to_its_endpoint(home, store):
    home.login()
    home.config("servers: {prod: {url: https://new.example.com}}")
    error = home.error("token", "prod")
    assert (error["code"], error["exit"]) == ("endpoint_mismatch", 4)
    assert URL in error["message"] and "https://new.example.com" in error["message"]
    home.login(token="again", url=None)
    assert home.token("https://new.example.com/x") == "again"


def test_gits_entries_are_kept_matched_listed_and_erased(home, store):
    home.git("store", **HOST, username="ada", password="one")
    home.git("store", **HOST, username="bob", password="two", path="r.git")
    restart(home, store)
    assert home.git("get", **HOST, username="ada") == {"username": "ada", "password": "one"}
    assert home.git("get", **HOST, path="r.git")["username"] == "bob"
    assert home.json("status")["git"] == [{"url": "https://git.test", "store": store}]
    home.git("erase", **HOST, username="bob")
    assert home.git("get", **HOST)["username"] == "ada"
    home.git("erase", **HOST)
    assert home.git("get", **HOST) == {}
    assert home.json("status")["git"] == []


def test_gits_values_are_bytes(home, store):
    values = b"username= \xff\"u\"\npassword='\xc3\x28 %41=\r\t\x0b\xc2\x85 '\n"
    where = b"protocol=https\nhost=git.test\n"
    home.run("git-credential-omnigraph", "store", input=where + values)
    restart(home, store)
    assert home.run("git-credential-omnigraph", "get", input=where).stdout == values


def test_only_the_file_store_leaves_a_secret_readable(home, store):
    notice = home.login(token="marked-token").stderr
    home.git("store", **HOST, username="marked-user", password="marked-password")
    assert home.holders("marked-") == (["credentials"] if store == "file" else [])
    assert ("plain text" in notice and "vault init" in notice) == (store == "file")
