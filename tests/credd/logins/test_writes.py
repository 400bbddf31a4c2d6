"""Nothing is spent that cannot be kept: not a refresh token, a person's sign-in or an older login."""

import contextlib
import errno
import os
import stat
import sys

import pytest

from omnigraph_credd.host import files
from tests.support.gate import until
from tests.support.home import URL, need, wait_for, write
from tests.support.providers import ScriptedProvider

# Each runs in a mount namespace of the daemon's own, with the file as $1 and the home as $2.
OBSTACLES = {
    "mounted alone": ('mount --bind "$1" "$1"', "mount its folder"),
    "read-only": ('mount --bind -o ro "$2" "$2"', "make its file system writable"),
    "no room": ("ulimit -f 0", "free some disk space"),
}


@pytest.fixture
def provider():
    with ScriptedProvider() as scripted:
        yield scripted


@contextlib.contextmanager
def in_a_container(home, obstacle, name):
    need("unshare", "mount")
    if home.run("unshare", "--mount", "true").returncode:
        pytest.skip("a mount namespace needs root")
    home.kill()
    socket = {"OMNIGRAPH_CREDD_SOCKET": home.root / "s"}
    script = f'{OBSTACLES[obstacle][0]} && exec "$0" -B -m omnigraph_credd'
    command = (
        "unshare",
        "--mount",
        "sh",
        "-c",
        script,
        sys.executable,
        home.path / name,
        home.path,
    )
    daemon = home.spawn(*command, env=socket)
    wait_for(socket["OMNIGRAPH_CREDD_SOCKET"].exists)
    home.env |= socket
    yield
    del home.env["OMNIGRAPH_CREDD_SOCKET"]
    daemon.terminate()
    daemon.wait()


def log_in(home, provider, *flags):
    return home.cred(
        "login", "prod", "--url", URL, "--issuer", provider.url, "--client-id", "c", *flags
    )


@pytest.mark.parametrize("obstacle", OBSTACLES)
@pytest.mark.parametrize("name", ["credentials", "vault"])
def test_a_refresh_token_is_not_spent(home, provider, obstacle, name):
    def unlock():
        if name == "vault":
            home.ok("unlock", input="pass\n")

    if name == "vault":
        home.ok("vault", "init", input="pass\n")
    provider.answers["/token"] = [provider.tokens(expires_in=0)]
    log_in(home, provider)
    with in_a_container(home, obstacle, name):
        unlock()
        error = home.error("token", "prod")
    assert "was not refreshed" in error["message"] and OBSTACLES[obstacle][1] in error["hint"]
    unlock()
    assert home.token("prod") == "access-2"
    assert [form.get("refresh_token") for form in provider.forms("/token")] == [None, "refresh-1"]


@pytest.mark.parametrize("name", ["credentials", "stores.json", "config.yaml", "credd.yaml"])
def test_a_person_is_not_sent_to_sign_in_for_nothing(home, provider, name):
    home.ok("vault", "init", input="pass\n")
    home.login("prod", "older", "https://old.test")
    for empty in ("credentials", "credd.yaml"):
        write(home.path / empty, "")
    with in_a_container(home, "mounted alone", name):
        done = log_in(home, provider, "--store", "file")
    assert done.returncode == 7 and f"{name}: it is mounted by itself" in done.stderr
    assert provider.requests == []


def test_a_login_whose_config_cannot_follow_keeps_the_older_token(home):
    home.login("prod", "older", "https://old.test")
    with in_a_container(home, "mounted alone", "config.yaml"):
        assert "mounted by itself" in home.login("prod", "newer").stderr
    assert home.token("prod") == "older"


def test_one_config_file_does_not_change_without_the_other(home):
    config = home.config(f"servers: {{prod: {{url: {URL}}}}}\ncredentials: {{store: file}}\n")
    write(home.path / "credd.yaml", "version: 1\n")
    for name in ("config.yaml", "credd.yaml"):
        before = config.read_text(), (home.path / "credd.yaml").read_text()
        with in_a_container(home, "mounted alone", name):
            assert "mounted by itself" in home.error("setup", "omnigraph")["message"]
        assert (config.read_text(), (home.path / "credd.yaml").read_text()) == before


async def test_a_token_that_still_works_is_served_and_one_that_waits_is_stored_unasked(
    local, home, provider, monkeypatch
):
    def then_fail():
        home.credentials.chmod(0o644)
        return provider.tokens()

    def busy(*_):
        raise OSError(errno.EBUSY, "busy")

    provider.answers = {"/token": [provider.tokens(), then_fail]}
    await local.ok(
        "sign_in_begin", server="prod", url=URL, store="file", issuer=provider.url, client_id="c"
    )
    await local.ok("sign_in_finish")
    local.clock.jumped += 3560
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", busy)
        reply = await local.ok("get", server="prod")
    assert (
        reply["credential"]["token"] == "access-1" and "mounted by itself" in reply["warnings"][0]
    )

    local.clock.jumped += 100
    assert await local.token("prod") == "!insecure_permissions"
    assert "not yet stored" in str((await local.ok("hello", version="99"))["warnings"])
    home.credentials.chmod(0o600)
    local.clock.passed += 11
    await local.services.tidy()

    async def is_stored():
        return "refresh-2" in home.credentials.read_text()

    await until(is_stored)


def test_a_folder_that_cannot_be_synced_does_not_fail_a_write_that_was_made(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    files.write(tmp_path / "file", b"kept")
    assert (tmp_path / "file").read_bytes() == b"kept"
