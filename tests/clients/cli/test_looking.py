"""`graphs`, `queries`, `api -i`, completion, and tables on a narrow terminal."""

import threading

import pytest

from tests.support.home import write
from tests.support.terminal import converse

CATALOG = [
    {"name": "people", "mutation": False, "params": [], "description": "Every\x1b[2Jone. " * 9},
    {
        "name": "add",
        "mutation": True,
        "params": [
            {"name": "name", "kind": "string", "nullable": False},
            {"name": "tags", "kind": "list", "item_kind": "string", "nullable": True},
            {"name": "near", "kind": "vector", "vector_dim": 3, "nullable": False},
        ],
    },
]


@pytest.fixture
def prod(home, server):
    home.login(token="good", url=server.url)
    server.script = lambda seen: (
        (200, {"queries": CATALOG}) if seen.path.endswith("kb/queries") else None
    )
    return server


def test_graphs_lists_what_graph_takes(home, prod):
    assert home.ok("graphs") == home.ok("graphs", "prod") == "prod/hr\nprod/kb\n"
    home.ok("use", "prod/kb")
    assert home.json("graphs")["graphs"][0] == {
        "name": "prod/hr",
        "graph_id": "hr",
        "uri": "s3://private/hr",
    }


def test_someone_who_may_not_list_graphs_discovers_them_or_is_told_why_not(home, prod):
    denied = (403, {"error": "policy denied"})
    answers = {"/graphs": denied, "/graphs/discovery": (200, {"graphs": [{"graph_id": "kb"}]})}
    prod.script = lambda seen: answers[seen.path]
    assert home.ok("graphs") == "prod/kb\n"
    answers["/graphs/discovery"] = denied
    assert "graph_list" in home.error("graphs")["hint"]
    answers["/graphs"] = (200, b"<html>")
    assert "not the list" in home.error("graphs")["message"]


def test_queries_lists_each_with_its_parameters(home, prod):
    header, people, add = home.ok("queries", "prod/kb").splitlines()
    assert header.split() == ["QUERY", "KIND", "PARAMETERS", "DESCRIPTION"]
    assert people.split()[:4] == ["people", "query", "-", "Every\\x1b[2Jone."]
    assert "mutate  name: string, tags: [string]?, near: vector(3)" in add
    assert home.json("queries", "--graph", "kb")["queries"][1]["params"][1]["nullable"] is True
    assert "the server has: hr, kb" in home.error("queries")["hint"]


def test_api_include_prints_the_head_of_any_answer(home, upstream):
    home.login(token="marked", url=upstream.url)
    upstream.headers = {"X-Odd": "a\x1b[2Jb"}
    head, body = home.ok("api", "-i", "/branches").split("\n\n")
    assert head.startswith("HTTP/1.1 200 OK\n") and "X-Odd: a\\x1b[2Jb" in head
    assert body == home.ok("api", "/branches")
    upstream.script = lambda seen: (409, {"error": "no", "got": seen.token})
    done = home.cred("api", "--include", "/branches")
    assert done.returncode == 8 and done.stdout.startswith("HTTP/1.1 409 Conflict\n")
    assert done.stdout.endswith('\n\n{"error":"no","got":"…"}\n')


def complete(home, *words, env=None):
    script = """eval "$(omnigraph-cred completion bash)"
        COMP_WORDS=(omnigraph-cred "$@"); COMP_CWORD=$#
        _omnigraph_cred_completion omnigraph-cred; echo ${COMPREPLY[@]}"""
    done = home.run("bash", "-c", script, "bash", *words, env=env)
    assert done.stderr == ""
    return done.stdout.split()


def test_a_servers_graphs_complete_after_its_name(home, prod):
    home.login("production", "T", "https://other.test")
    home.project("graphs: {mine: {server: prod}}\nunknown_key: 1")
    prod.graphs = ("hr", "kb", "$(evil)")
    assert complete(home, "query", "--graph", "") == ["mine", "prod/", "production/"]
    assert complete(home, "use", "pro") == ["prod", "production"] and prod.requests == []
    assert complete(home, "query", "--graph", "prod/") == ["prod/hr", "prod/kb"]
    for command in ("use", "queries"):
        assert complete(home, command, "prod/k") == ["prod/kb"]


def test_completion_neither_hangs_nor_asks(home, prod):
    over = threading.Event()
    prod.script = lambda _: lambda _: over.wait(100)
    assert complete(home, "use", "prod/") == []
    over.set()
    home.ok("vault", "init", input="pass\n")
    home.ok("move", "--to", "vault")
    home.ok("lock")
    askpass = write(home.root / "askpass", "#!/bin/sh\necho pass\n", 0o700)
    assert complete(home, "use", "prod/", env={"DISPLAY": ":987", "SSH_ASKPASS": askpass}) == []


@pytest.mark.parametrize(
    "command",
    ["status", "server list", "audit", "queries prod/kb", "config view --show-origin", "--help"],
)
def test_tables_fit_80_columns_and_break_no_url(home, prod, command):
    long_url = "https://knowledge-graph.platform.eu-west-1.example.com/teams/research"
    home.login("research-eu-west-1", "T", long_url)
    status, screen = converse(home, *command.split(), columns=80, env={"NO_COLOR": "1"})
    assert status == 0 and max(map(len, screen.splitlines())) <= 80
    assert (long_url in screen) == (long_url in home.ok(*command.split()))


def test_text_wraps_between_words_and_wide_letters_count_twice(home, upstream):
    home.login(url=upstream.url)
    rows = [{"id": "a", "text": "日本語 " * 20}]
    upstream.script = lambda _: (200, {"rows": rows})
    _, screen = converse(home, "query", "q", "--graph", "kb", columns=80, env={"NO_COLOR": "1"})
    words = " ".join(["日本語"] * 11), " ".join(["日本語"] * 9)
    assert screen.splitlines() == ["id  text", f"a   {words[0]}", f"    {words[1]}"]


def test_a_reader_that_leaves_early_is_not_called_a_bug(home, upstream):
    home.login(url=upstream.url)
    upstream.script = lambda _: (200, bytes(1 << 20))
    done = home.run("bash", "-o", "pipefail", "-c", "omnigraph-cred api /export | head -c1")
    assert (done.returncode, done.stderr) == (141, "")
