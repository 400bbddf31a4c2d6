import os
import resource
import stat

import pytest

from omnigraph_credd.host import files
from tests.support.home import URL, drafts_in, write

PROD = f"servers: {{prod: {{url: {URL}}}}}"


def test_the_home_and_what_it_holds_are_private_whatever_the_umask(home):
    home.path.rmdir()
    assert (
        home.run("sh", "-c", f"umask 0; echo T | omnigraph-cred login prod --url {URL}").returncode
        == 0
    )
    for path in (home.path, *home.path.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600), path


def test_an_open_mode_is_refused_with_the_chmod_that_mends_it(home):
    home.login()
    home.credentials.chmod(0o640)
    before = home.credentials.read_bytes()
    error = home.error("token", "prod")
    assert (error["code"], error["exit"]) == ("insecure_permissions", 4)
    assert home.login(token="new").returncode == 4
    assert home.credentials.read_bytes() == before
    home.run("sh", "-c", error["hint"].removeprefix("run: "))
    assert home.token("prod") == "T"


def test_a_file_of_another_user_is_refused(home):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    home.login()
    os.chown(home.credentials, 65534, -1)
    assert "chown" in home.error("token", "prod")["hint"]


def test_a_damaged_file_is_reported_and_never_overwritten(home):
    home.config(PROD)
    write(home.credentials, "[prod]\ntoken = T\nmarked-secret\n")
    for command in (("token", "prod"), ("login", "prod", "--token", "x"), ("logout", "prod")):
        error = home.error(*command)
        assert (error["code"], error["exit"]) == ("damaged_store", 6)
        assert "credentials:3" in error["message"] and "marked" not in error["message"]
    assert home.credentials.read_text() == "[prod]\ntoken = T\nmarked-secret\n"


def test_a_link_stays_a_link(home):
    real = write(home.root / "dotfiles" / "credentials", "")
    home.credentials.symlink_to(real)
    home.login()
    assert home.credentials.is_symlink() and "token = T" in real.read_text()


async def test_a_change_on_disk_counts_at_once_even_within_one_clock_tick(local, home):
    home.config(PROD)
    for number in range(100, 200):
        write(home.credentials, f"[prod]\ntoken = {number}\n")
        assert await local.token("prod") == str(number)


async def test_a_write_by_omnigraph_during_ours_is_kept(local, home, monkeypatch):
    real, interruptions = os.fsync, ["[backend]\ntoken = theirs\n"]

    def fsync(descriptor):
        if interruptions:
            write(home.credentials, interruptions.pop())
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    await local.ok("store", server="prod", token="ours", store="file")
    assert home.credentials.read_text() == "[backend]\ntoken = theirs\n\n[prod]\ntoken = ours\n"


def test_a_write_is_synced_renamed_and_synced_again(tmp_path, monkeypatch):
    steps, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(
        os, "fsync", lambda fd: (steps.append(stat.filemode(os.fstat(fd).st_mode)), fsync(fd))
    )
    monkeypatch.setattr(
        os, "replace", lambda a, b: (steps.append(os.path.dirname(a)), replace(a, b))
    )
    files.write(tmp_path / "f", b"x")
    assert steps == ["-rw-------", str(tmp_path), "drwx------"]


def test_a_sweep_removes_the_drafts_of_a_file_and_its_backups_and_nothing_else(tmp_path):
    kept = {"f[1]", "f[1].bak", ".f[1].bak", ".f[1].swp", ".f1.credd-tmp-x", ".f[1]2.credd-tmp-x"}
    for name in kept:
        write(tmp_path / name, "x")
    for name in ("f[1]", "f[1].bak", "f[1].bak.2"):
        files.Draft(tmp_path / name, b"x")
    files.sweep(tmp_path / "f[1]")
    files.sweep(tmp_path / "no such folder" / "f[1]")
    assert set(os.listdir(tmp_path)) == kept


def test_a_write_that_does_not_fit_changes_nothing(home):
    daemon = home.spawn(
        "omnigraph-credd",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert "listens" in daemon.stderr.readline()
    home.login()
    error = home.error("login", "prod", "--url", "https://new.test", "--token", "x" * 5000)
    assert (error["code"], error["exit"]) == ("unavailable", 7) and "disk space" in error["hint"]
    assert (home.token(URL), home.pid) == ("T", daemon.pid)
    assert not drafts_in(home.path)
