"""A server that is declared at one graph's URL has no credential for the graph beside it."""

import pytest

from tests.support.home import URL

KB, OTHER = f"{URL}/graphs/kb", f"{URL}/graphs/other"


@pytest.mark.afresh
@pytest.mark.parametrize("variables", [{}, {"PYTHONOPTIMIZE": "1"}], ids=["plain", "optimized"])
def test_no_command_sends_its_token_to_another_graph(home, variables):
    # A daemon that a client starts would not get the variable.
    daemon = home.spawn("omnigraph-credd", env=variables)
    assert "listens" in daemon.stderr.readline()
    home.login("kb", "marked", KB)
    assert home.token("--server", KB) == "marked"
    flags = ["--server", KB, "--graph", "other"]
    for command in (
        ["token", "--json", *flags],
        ["api", "--json", *flags, "/schema"],
        ["exec", *flags, "--", "env"],
        ["agent", *flags, "--no-sandbox", "--", "env"],
    ):
        done = home.cred(*command)
        assert done.returncode == 4 and "marked" not in done.stdout, command
        assert f"the credential is for {KB}, and cannot go to {OTHER}" in done.stderr, command
