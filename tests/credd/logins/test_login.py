"""`login` and `logout` with a URL, with nothing, and with a typing mistake."""

from pathlib import Path

import pytest

from tests.support.home import URL, wait_for, write
from tests.support.terminal import Terminal, converse

GOOD = ("Token: ", "good\n")


def servers(home):
    return {row["name"]: row["url"] for row in home.json("server", "list")["servers"]}


def test_a_url_logs_in_under_the_name_of_its_host(home):
    assert home.json("login", URL, input="T\n")["server"] == "graph.example.com"
    assert (
        home.json("login", "--url", f"{URL}/", input="rotated\n")["server"] == "graph.example.com"
    )
    assert home.token() == "rotated" and servers(home) == {"graph.example.com": URL}
    assert home.json("logout", URL)["erased"] and home.token() == "!no_credential"
    assert home.error("logout", "https://other.test")["code"] == "unknown_server"


@pytest.mark.parametrize(
    ("url", "name", "declares"),
    [
        ("https://H.test:443/", "prod", None),
        ("https://h.test/graphs/kb", "prod", None),
        ("https://h.test/graphs", "prod", None),
        ("https://h.test/graphs/kb/queries", "prod", None),
        ("https://h.test/team", "h.test", "https://h.test/team"),
        ("https://taken.test", "taken.test-2", "https://taken.test"),
        ("https://taken.test:8443", "taken.test-8443", "https://taken.test:8443"),
        ("https://stored.test", "stored.test-2", "https://stored.test"),
        ("https://same.variable", "same.variable-2", "https://same.variable"),
        ("http://[::1]:8080", "ip-1", "http://[::1]:8080"),
        ("https://bücher.test", "xn--bcher-kva.test", "https://xn--bcher-kva.test"),
    ],
)
async def test_a_name_from_a_url_is_never_one_that_is_in_use(local, home, url, name, declares):
    home.config("""
        servers:
          prod: {url: "https://h.test"}
          taken.test: {url: "https://elsewhere.test"}
          same-variable: {url: "https://third.test"}
        """)
    write(home.credentials, "[stored.test]\ntoken = T\n")
    proposal = await local.ok("name_login", url=url)
    assert (proposal["server"], proposal["url"]) == (name, declares)


def test_a_url_of_two_accounts_replaces_and_erases_neither(home):
    home.login("reader", "R")
    home.login("admin", "A")
    home.ok("use", "admin")
    for command in ("login", "logout"):
        assert home.error(command, URL, input="new\n")["code"] == "ambiguous"
    home.ok("logout", "reader")
    assert home.error("login", URL, input="the reader's\n")["code"] == "ambiguous"
    assert home.token("admin") == "A"
    assert home.json("logout", URL)["server"] == "admin"


def test_a_url_with_a_password_is_refused_and_not_repeated(home):
    error = home.error("login", "https://me:marked@h.test", input="T\n")
    assert error["code"] == "bad_request" and "marked" not in str(error)


def test_a_graphs_url_gets_a_warning_in_a_script_and_a_question_at_a_terminal(home, server):
    graph = f"{server.url}/graphs/kb"
    assert "the URL of one graph" in home.login("one", "good", graph).stderr
    assert servers(home) == {"one": graph}
    home.ok("server", "remove", "one")
    for name, answer in (("narrow", "n\n"), ("whole", "\n")):
        answers = [(f"Log in to its server, {server.url}?", answer), GOOD]
        assert converse(home, "login", name, "--url", graph, answers=answers)[0] == 0
    assert servers(home) == {"narrow": graph, "whole": server.url}


def test_bare_login_asks_for_a_url_a_name_and_the_token(home, server):
    answers = [
        ("The server's URL: ", "sk-a.pasted-token\n"),
        ("The server's URL: ", f"{server.url}\n"),
        ("A name for it [127.0.0.1]: ", "a/b\n"),
        ("A name for it [127.0.0.1]: ", "prod\n"),
        GOOD,
    ]
    status, screen = converse(home, "login", answers=answers)
    assert status == 0 and "Logged in to prod" in screen
    assert home.token("prod") == "good"


def test_bare_login_offers_the_servers_and_never_repoints_one(home, server, other):
    home.login(token="old", url=server.url)
    assert converse(home, "login", answers=[("which server: ", "1\n"), GOOD])[0] == 0
    answers = [
        ("which server: ", "2\n"),
        ("URL: ", f"{other.url}\n"),
        ("A name for it", "prod\n"),
        ("You already have a server 'prod'", "staging\n"),
        GOOD,
    ]
    status, screen = converse(home, "login", answers=answers)
    assert status == 0 and "omnigraph-cred use staging" in screen
    assert servers(home) == {"prod": server.url, "staging": other.url}
    assert home.token("prod") == "good"


def test_bare_logout_asks(home):
    assert converse(home, "logout") == (0, "You are not logged in to any server.\n")
    home.login("a", "A", "https://a.test")
    home.login("b", "B", "https://b.test")
    assert converse(home, "logout", answers=[("which server: ", "2\n")])[0] == 0
    assert converse(home, "logout", answers=[("Log out of a (https://a.test)?", "\n")])[0] == 0
    assert (home.token("a"), home.token("b")) == ("A", "!no_credential")
    converse(home, "logout", answers=[("[y/N]", "y\n")])
    assert home.token("a") == "!no_credential"


@pytest.mark.parametrize("command", ["login", "logout"])
def test_with_no_terminal_or_in_agent_mode_nothing_is_asked_or_guessed(home, command):
    home.login()
    assert home.error(command, input="new\n")["code"] == "usage"
    status, screen = converse(home, command, env={"OMNIGRAPH_AGENT_MODE": "1"})
    assert status == 2 and '"usage"' in screen
    assert home.token("prod") == "T"


@pytest.mark.parametrize("typed", ["prdo", "Prod", "prodd"])
def test_a_near_miss_is_questioned_before_the_token_is_asked_for(home, server, typed):
    home.login(token="old", url=server.url)
    for flags, yes in (((), "\n"), (("--url", server.url), "y\n")):
        answers = [("Did you mean 'prod'", yes), GOOD]
        assert converse(home, "login", typed, *flags, answers=answers)[0] == 0
        assert servers(home) == {"prod": server.url} and home.token("prod") == "good"


def test_a_name_that_was_meant_is_asked_for_its_url(home, server, other):
    home.login(url=other.url)
    answers = [("Did you mean 'prod'", "n\n"), ("URL: ", f"{server.url}\n"), GOOD]
    assert converse(home, "login", "prod2", answers=answers)[0] == 0
    assert (home.token("prod"), home.token("prod2")) == ("T", "good")


def test_a_second_account_with_a_like_name_does_not_replace_the_first(home, server):
    home.login(url=server.url)
    answers = [("to replace its login? [y/N]", "\n"), GOOD]
    assert converse(home, "login", "prod-ro", "--url", server.url, answers=answers)[0] == 0
    assert converse(home, "login", "prod-rw", "--url", server.url, "--token", "good")[0] == 0
    assert [home.token(name) for name in ("prod", "prod-ro", "prod-rw")] == ["T", "good", "good"]


def test_a_like_name_with_a_url_of_its_own_is_not_questioned(home, server):
    home.login()
    status, screen = converse(home, "login", "prod2", "--url", server.url, answers=[GOOD])
    assert status == 0 and "Did you mean" not in screen


def test_ctrl_c_at_a_question_changes_nothing(home):
    home.login()
    terminal = Terminal(home, "omnigraph-cred", "login", "prdo")
    terminal.expect("[Y/n]: ")
    # Python's `input` misses a signal that comes before it has begun to wait.
    wait_for(lambda: Path(f"/proc/{terminal.child.pid}/stat").read_text().split()[2] == "S")
    terminal.answer("[Y/n]", "\x03")
    assert terminal.finish() == 130
    assert servers(home) == {"prod": URL}


def test_a_script_still_stores_under_any_name_and_is_told_of_the_near_miss(home):
    home.login()
    done = home.login("prdo", "other", None)
    assert done.returncode == 0 and "did you mean 'prod'?" in done.stderr
    assert "did you mean 'prod'?" in home.cred("logout", "pord").stderr
    assert home.token("prod") == "T"


def test_with_token_reads_standard_input(home):
    home.ok("login", "prod", "--url", URL, "--with-token", input="T\n")
    assert home.token("prod") == "T"
    assert home.error("login", "prod", "--with-token")["message"] == "the token is empty"
    for clash in (("--token", "x"), ("--client-id", "c")):
        assert "--with-token" in home.error("login", "prod", "--with-token", *clash)["message"]


def test_a_mistyped_command_is_named(home):
    assert "Did you mean 'login'?" in home.error("logni")["message"]
