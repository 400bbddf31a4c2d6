import json
import os

import pytest
import trio

from omnigraph_credd.methods import command
from tests.support.home import URL, is_alive, wait_for, write


def use(home, **source):
    home.config(
        json.dumps({"servers": {"prod": {"url": URL, "auth": {"bearer": {"token": source}}}}})
    )


def test_a_variable_is_the_callers_and_the_only_source(home):
    home.login(token="stored")
    use(home, env="MY_TOKEN")
    assert home.token("prod", env={"MY_TOKEN": "mine", "OMNIGRAPH_TOKEN_PROD": "keyed"}) == "mine"
    assert home.token("prod", env={"OMNIGRAPH_TOKEN_PROD": "keyed"}) == "!no_credential"
    assert "used instead" in home.login(token="again").stderr


def test_the_daemon_asks_for_the_one_variable_that_it_needs(home):
    use(home, env="MY_TOKEN")
    assert home.call("get", server="prod", more_env=True)["need_env"] == ["MY_TOKEN"]
    assert (
        home.call("get", server="prod", more_env=True, env={"MY_TOKEN": None})["error"]["code"]
        == "no_credential"
    )


async def test_a_file_is_trimmed_and_followed_through_a_rotated_link(local, home):
    use(home, file="mount/token")
    assert await local.token("prod") == "!unavailable"
    for version, data in (("one", b" one\n"), ("two", "two\r\n".encode("utf-16"))):
        write(home.path / version / "token", data, 0o644)
        (home.path / "next").symlink_to(version)
        (home.path / "next").replace(home.path / "mount")
        assert await local.token("prod") == version


async def test_a_file_that_is_no_file_is_refused(local, home):
    os.mkfifo(home.path / "pipe")
    use(home, file="pipe")
    assert "not a regular file" in (await local.error("get", server="prod"))["message"]


def test_a_command_has_no_shell_the_callers_variables_and_the_configs_folder(home):
    home.start(env={"WHO": "starter"})
    write(home.path / "mint", '#!/bin/sh\necho "$WHO|$(pwd)|$1"\n', 0o700)
    write(home.cwd / "mint", "#!/bin/sh\necho checkout\n", 0o700)
    use(home, command=["./mint", "$(id); *"])
    assert home.token("prod", env={"WHO": "caller"}) == f"caller|{home.path}|$(id); *"


async def test_a_command_runs_each_time_unless_it_is_cached(local, home):
    counting = ["sh", "-c", "echo >> runs; wc -l < runs"]
    use(home, command=counting)
    assert [await local.token("prod") for _ in range(2)] == ["1", "2"]
    await local.ok("status")
    await local.ok("config_view", resolved=True, server="prod")
    use(home, command=counting, cache="5m")
    async with trio.open_nursery() as nursery:
        for _ in range(10):
            nursery.start_soon(local.token, "prod")
    local.clock.passed += 290
    assert await local.token("prod") == "3"
    local.clock.passed += 11
    assert await local.token("prod") == "4"
    await local.ok("lock")
    assert await local.token("prod") == "5"


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["sh", "-c", "echo marked; echo marked >&2; exit 3"], "exited with status 3"),
        (["no-such-program"], "cannot run no-such-program"),
        (["true"], "is empty"),
        (["printf", "marked\\nmore"], "line break"),
        (["yes", "marked"], "more than 256 KiB"),
    ],
)
async def test_a_broken_command_is_an_error_that_quotes_no_output(local, home, argv, cause):
    use(home, command=argv)
    error = await local.error("get", server="prod", env={"OMNIGRAPH_TOKEN_PROD": "next"})
    assert (
        error["code"] == "unavailable" and cause in error["message"] and "marked" not in str(error)
    )


async def test_the_time_limit_ends_the_commands_children_too(local, home, monkeypatch):
    monkeypatch.setattr(command, "TIME_LIMIT", 1)
    use(home, command=["sh", "-c", "sleep 600 & echo $! > child; wait"])
    assert "within 1 s" in (await local.error("get", server="prod"))["message"]
    wait_for(lambda: not is_alive(int((home.path / "child").read_text())))


async def test_a_child_that_keeps_the_pipe_open_does_not_hold_up_the_token(local, home):
    use(home, command=["sh", "-c", "sleep 600 & echo $! > child; echo T"])
    try:
        assert await local.token("prod") == "T"
    finally:
        os.kill(int((home.path / "child").read_text()), 9)


def test_a_slow_command_delays_only_its_own_request(home):
    os.mkfifo(home.path / "answer")
    use(home, command=["cat", "answer"])
    home.login("fast", "F", "https://fast.test")
    slow = home.spawn("omnigraph-cred", "token", "prod")
    with open(home.path / "answer", "w") as answer:
        assert home.token("fast") == "F"
        answer.write("S")
    assert slow.stdout.read() == "S\n"


@pytest.mark.parametrize("none", ["{}", ""])
def test_none_prints_nothing_and_succeeds(home, none):
    home.config(f"servers:\n  prod:\n    url: {URL}\n    auth:\n      none: {none}\n")
    assert home.ok("token", "prod", env={"OMNIGRAPH_TOKEN_PROD": "x"}) == ""


async def test_a_cache_keeps_no_output_that_was_no_good(local, home):
    use(home, command=["cat", "token"], cache="5m")
    for text, rejected, expected in (
        ("", None, "!unavailable"),
        ("a", None, "a"),
        ("b", None, "a"),
        ("b", "a", "b"),
    ):
        write(home.path / "token", text)
        assert await local.token("prod", rejected=rejected) == expected
