"""What is hidden stays hidden, when it is made or replaced while the command runs."""

import json
import os
import shutil

import pytest

from omnigraph_cred.sandbox import view
from tests.support.home import end, write
from tests.support.lease import REAL, as_ordinary_user, without_system_call

LENT = ("agent", "--graph", "prod/kb")


def names_token_file(home, path):
    auth = {"bearer": {"token": {"file": str(path)}}}
    write(
        home.path / "credd.yaml", json.dumps({"servers": {"b": {"url": "https://b", "auth": auth}}})
    )
    return path


@pytest.mark.parametrize("exists", [True, False])
def test_a_secret_that_is_rotated_or_made_later_stays_hidden(home, confine, exists):
    path = names_token_file(home, home.user / "secrets" / "token")
    if exists:
        write(path, "old")
    agent = confine()
    write(home.root / "next", "new").replace(write(path, ""))
    assert "No such file" in agent.run(f"cat {path}")[1]


def test_the_command_is_stopped_if_a_secret_in_a_writable_folder_is_replaced(home, confine):
    path = write(names_token_file(home, home.cwd / "token"), "old")
    agent = confine()
    write(path, "changed in place")
    assert agent.run("cat token") == (0, "") and agent.run("mv token x")[0] == 1
    write(home.root / "next", "new").replace(path)
    assert agent.process.wait(30) == 4
    said = agent.finish()
    assert f"{path} was replaced" in said and f"warning: do not replace {path} while" in said


@pytest.mark.parametrize(
    ("setting", "helper"),
    [
        ("credential.helper", "store --file ~/own"),
        ("credential.https://git.test.helper", 'store --file="$HOME/own"'),
        ("credential.helper", "!git credential-store --file ../own"),
    ],
)
def test_git_s_passwords_are_hidden_wherever_its_config_puts_them(home, confine, setting, helper):
    checkout = write(home.user / "src" / "readme", "").parent
    home.run("git", "config", "--global", setting, helper).check_returncode()
    write(home.user / "own", "https://u:SECRET@git.test\n")
    fill = "echo url=https://git.test | GIT_TERMINAL_PROMPT=0 git credential fill"
    assert "SECRET" in home.run("sh", "-c", fill, cwd=checkout).stdout
    agent = confine(cwd=checkout)
    assert "SECRET" not in agent.run(f"{fill}; cat ~/own")[1]
    assert "do not replace" not in agent.finish()


@pytest.mark.parametrize("helper", ["store --file .", "store --file /dev/null", "store --file '"])
def test_a_helper_that_names_no_file_hides_nothing(home, confine, helper):
    home.run("git", "config", "--global", "credential.helper", helper).check_returncode()
    assert confine().run("touch new && echo > /dev/null") == (0, "")


def fill(folder, count):
    for number in range(count):
        (folder / f"file{number}").write_text(str(number))
    write(folder / "inner" / "file", "inner")
    (folder / "link").symlink_to("inner/file")


@pytest.mark.parametrize("entries", [0, 400, 5000])
def test_in_a_home_of_any_size_and_the_rest_stays_readable(home, confine, entries):
    def store():
        attributes = "protocol=https\nhost=git.test\nusername=u\npassword=SECRET\n"
        home.run("git", "credential-store", "store", input=attributes).check_returncode()
        write(home.root / "next", "SECRET").replace(token)

    token = names_token_file(home, home.user / "token")
    fill(home.user, entries)
    checkout = write(home.user / "src" / "readme", "").parent
    for _ in ("made", "replaced"):
        agent = confine(cwd=checkout)
        store()
        assert agent.run("grep -rs SECRET ~ /run; ls -A /run/omnigraph/originals/* 2>&-")[1] == ""
        assert agent.run("cat ~/link; touch new; ls ~ | grep -c ^file")[1] == f"inner{entries}"
        for path in ("~/new", "~/inner/new", "~/link"):
            assert "Read-only file system" in agent.run(f"touch {path}")[1]
        assert "was stopped" not in agent.finish()
    assert len(home.holders("SECRET")) == 2


@pytest.mark.parametrize("how", ["as an ordinary user", "where no namespace can be joined"])
def test_a_large_home_works(home, how):
    home.login()
    home.ok("daemon", "stop")
    fill(home.user, 150)
    write(home.user / ".git-credentials", "SECRET")
    under = as_ordinary_user(home) if "user" in how else without_system_call("setns")
    done = home.run(*under, "omnigraph-cred", *LENT, "sh", "-c", "cat ~/file149 ~/.git-credentials")
    assert done.stdout == "149" and "No such file" in done.stderr


def test_beyond_what_can_be_mounted_the_rest_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(view, "MOST_ENTRIES", 20)
    fill(tmp_path, 30)
    files = view.View([])
    files.keep(tmp_path)
    files.hide({write(tmp_path / "a secret", ""): None})
    assert files.cut_short == [tmp_path] and files.shows(tmp_path / "file0")
    assert not (files.shows(tmp_path / "a secret") or files.shows(tmp_path / "inner"))


@pytest.mark.parametrize(
    "name",
    [
        ".config/git/credentials",
        ".local/share/keyrings/login.keyring",
        ".Xauthority",
        "a/b/chosen/file",
    ],
)
@pytest.mark.parametrize("exists", [True, False])
def test_even_if_the_folders_above_it_are_replaced_too(home, confine, name, exists):
    if exists:
        write(home.user / name, "old")
    agent = confine("--hide", "~/a/b/chosen")
    top = home.user / name.partition("/")[0]
    if exists:
        top.rename(home.user / "before")
    write(home.user / name, "SECRET")
    assert agent.run("grep -rs -e SECRET -e old ~")[1] == ""
    assert "was stopped" not in agent.finish()


def test_or_only_the_folder_that_it_lies_in(home, confine):
    token = write(names_token_file(home, home.user / "a" / "b" / "token"), "old")
    agent = confine()
    token.parent.rename(home.user / "before")
    write(token, "SECRET")
    assert agent.run("sleep 0.3; grep -rs -e SECRET -e old ~")[1] == ""
    assert "was stopped" not in agent.finish()


def test_a_link_that_is_pointed_at_a_new_secret_beside_it(home, confine):
    link = names_token_file(home, write(home.user / "links" / "other", "").with_name("token"))
    link.symlink_to(write(home.user / "first" / "token", "old"))
    agent = confine()
    link.unlink()
    link.symlink_to(write(link.with_name("second"), "SECRET"))
    assert agent.run("sleep 0.3; grep -Rs -e SECRET -e old ~")[1] == ""
    assert "was stopped" not in agent.finish()


def test_a_secret_that_is_rotated_by_its_link(home, confine):
    """As Kubernetes does it."""
    folder = write(home.root / "mounted" / "..1" / "token", "old").parents[1]
    (folder / "..data").symlink_to("..1")
    names_token_file(home, folder / "token").symlink_to("..data/token")
    agent = confine()
    write(folder / "..2" / "token", "SECRET")
    (folder / "next").symlink_to("..2")
    (folder / "next").replace(folder / "..data")
    assert agent.run(f"sleep 0.3; grep -Rs -e SECRET -e old {folder}")[1] == ""
    assert "was stopped" not in agent.finish()


def test_outside_the_home_too(home, confine):
    path = write(names_token_file(home, home.root / "app" / "secrets" / "token"), "old")
    agent = confine()
    shutil.rmtree(home.root / "app")
    write(path, "new")
    assert "No such file" in agent.run(f"sleep 0.3; cat {path}")[1]


def test_the_command_is_stopped_if_the_home_itself_is_replaced(home, confine):
    agent, daemon = confine(), home.pid
    home.user.rename(home.root / "aside")
    home.user.mkdir(exist_ok=True)
    assert agent.process.wait(30) == 4 and f"{home.user} was replaced" in agent.finish()
    end(daemon)  # Its socket has moved, so the fixture would not find it.


@pytest.mark.parametrize("name", [".env", "made/later/.env"])
def test_a_secret_that_is_first_written_in_the_checkout_meanwhile(home, confine, name):
    path = names_token_file(home, home.cwd / name)
    confine().finish()
    assert os.listdir(home.cwd) == [], "no placeholder is left"
    agent = confine()
    write(path, REAL)
    assert agent.run(f"touch $(dirname {name})/own && grep -r {REAL} .") == (1, "")
    assert (path.parent / "own").exists() and path.stat().st_mode & 0o777 == 0o600
    assert "was stopped" not in agent.finish() and path.read_text() == REAL
