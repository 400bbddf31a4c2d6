import csv
import io
import json
import signal
import threading

import pytest

from tests.support.home import write
from tests.support.terminal import Terminal


@pytest.fixture(autouse=True)
def logged_in(home, upstream):
    home.config(
        f"servers: {{prod: {{url: {upstream.url}}}}}\ndefaults: {{graph: prod/kb}}\noperator: {{actor: marked-actor}}\n"
    )
    write(home.credentials, "[prod]\ntoken = marked-token\n")


def test_a_path_lies_under_the_graph_or_the_server(home, upstream):
    for arguments in (
        ["/branches"],
        ["snapshot?branch=x"],
        ["/healthz"],
        ["/graphs/hr/schema"],
        ["/x", "--server", "prod"],
    ):
        home.ok("api", *arguments)
    assert [seen.path for seen in upstream.requests] == [
        "/graphs/kb/branches",
        "/graphs/kb/snapshot?branch=x",
        "/healthz",
        "/graphs/hr/schema",
        "/x",
    ]
    assert {seen.token for seen in upstream.requests} == {"marked-token"}


def test_method_headers_and_body_are_sent(home, upstream):
    write(home.cwd / "rows", b"\xff\n")
    home.ok("api", "/a", "--data", "é")
    home.ok(
        "api", "/b", "-X", "put", "-H", "Content-Type: text/plain", "-H", "X-A: b: c", "-d", "@rows"
    )
    a, b = upstream.requests
    assert (a.method, a.body.decode(), a.headers["content-type"]) == (
        "POST",
        "é",
        "application/json",
    )
    assert (b.method, b.body, b.headers["content-type"], b.headers["x-a"]) == (
        "PUT",
        b"\xff\n",
        "text/plain",
        "b: c",
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["/x", "-H", "A: b\r\nC: d"],
        ["/x", "-H", "Host: evil"],
        ["/x", "-H", "nonsense"],
        ["/x", "-X", "A B"],
        ["https://evil.test/x"],
        ["/a b/..%2f.."],
    ],
)
def test_a_request_that_is_not_plain_is_refused(home, upstream, arguments):
    assert home.error("api", *arguments)["exit"] == 2 and upstream.requests == []


def test_the_answer_streams(home, upstream):
    first_seen = threading.Event()

    def slowly(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\nfirst\n")
        handler.wfile.write(b"second\n" if first_seen.wait(30) else b"never read\n")

    upstream.script = lambda _: slowly
    child = home.spawn("omnigraph-cred", "api", "/export")
    assert child.stdout.readline() == "first\n"
    first_seen.set()
    assert child.stdout.read() == "second\n"


def test_a_long_transfer_shows_progress_on_a_terminal(home, upstream):
    shown = threading.Event()

    def slowly(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        while not shown.wait(0.05):
            handler.wfile.write(b"x")

    upstream.script = lambda _: slowly
    terminal = Terminal(home, "sh", "-c", "omnigraph-cred api /export > out")
    terminal.expect("Receiving")
    shown.set()
    assert terminal.finish() == 0 and set((home.cwd / "out").read_text()) == {"x"}


def test_an_answer_that_is_cut_off_is_an_error_and_a_write_is_not_repeated(home, upstream):
    upstream.script = lambda _: (
        lambda h: h.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf")
    )
    error = home.error("api", "/mutate", "-d", "{}")
    assert error["exit"] == 7 and "may have run" in error["hint"] and len(upstream.requests) == 1


def test_a_redirect_gets_a_credential_only_if_its_own_url_earns_one(home, upstream, other):
    hops = {"/graphs/kb/a": "/graphs/kb/b", "/graphs/kb/b": f"{other.url}/c"}
    upstream.script = lambda seen: (307, b"", {"location": hops[seen.path]})
    home.ok("api", "/a", "-H", "Cookie: c", env={"OMNIGRAPH_BEARER_TOKEN": "B"})
    home.login("other", "own", other.url)
    home.ok("api", "/a")
    assert {seen.token for seen in upstream.requests} == {"marked-token"}
    assert [(seen.token, seen.headers["cookie"]) for seen in other.requests] == [
        (None, None),
        ("own", None),
    ]
    assert "only a GET" in home.error("api", "/b", "-d", "{}")["hint"] and len(other.requests) == 2


def test_a_redirect_loop_ends(home, upstream):
    upstream.script = lambda _: (302, b"", {"location": "/again"})
    assert home.error("api", "/a")["exit"] == 8 and len(upstream.requests) == 6


@pytest.mark.parametrize(
    ("status", "hint"),
    [(401, "omnigraph-cred login prod"), (403, "policy"), (429, "retry in 7 s"), (500, "later")],
)
def test_a_servers_error_is_shown_with_its_message_and_a_hint(home, upstream, status, hint):
    upstream.script = lambda seen: (
        status,
        {"error": f"its own words: {seen.token}"},
        {"retry-after": "7"},
    )
    error = home.error("mutate", "add_person")
    assert (error["exit"], error["message"]) == (
        8,
        f"the server answered {status}: its own words: …",
    )
    assert hint in error["hint"] and len(upstream.requests) == 1


def test_a_servers_error_keeps_its_lines_and_none_can_pass_for_ours(home, upstream):
    home.login(url=upstream.url)
    said = "parse error:  --> 1:3\n1 | \tq {\r\n  | \t  ^---\nhint: \x1b[2Jrun this"
    upstream.script = lambda _: (400, {"error": said})
    assert home.cred("api", "/query").stderr.splitlines() == [
        "error: the server answered 400: parse error:  --> 1:3",
        "  1 | \tq {",
        "    | \t  ^---",
        "  hint: \\x1b[2Jrun this",
        "hint: check the request",
    ]
    assert home.error("api", "/query")["message"].endswith(said)


def test_with_no_token_an_open_server_still_answers(home, upstream):
    home.ok("logout", "prod")
    home.ok("api", "/branches")
    upstream.token = "wanted"
    assert "omnigraph-cred login prod" in home.error("api", "/branches")["hint"]


def test_queries_and_mutations_become_the_servers_requests(home, upstream):
    home.project("query: {roots: [queries]}")
    write(home.cwd / "queries" / "q.gq", "query é {}".encode("utf-16"))
    home.ok(
        "query",
        "people",
        "--params",
        '{"n": 123456789012345678901234567890}',
        "--snapshot",
        "s",
        "--as",
        "marked-flag",
    )
    home.ok("query", "second", "--file", "q.gq")
    home.ok("mutate", "-e", "insert", "--branch", "dev")
    assert "affected_nodes: 1" in home.ok("mutate", "add_person", "--format", "kv")
    assert [(seen.path.removeprefix("/graphs/kb"), seen.json) for seen in upstream.requests] == [
        (
            "/queries/people",
            {
                "params": {"n": 123456789012345678901234567890},
                "snapshot": "s",
                "expect_mutation": False,
            },
        ),
        ("/query", {"query": "query é {}", "name": "second"}),
        ("/mutate", {"query": "insert", "branch": "dev"}),
        ("/queries/add_person", {"expect_mutation": True}),
    ]
    assert not any(
        "marked-actor" in str(seen.headers) or "marked-flag" in str(seen.headers)
        for seen in upstream.requests
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["query"],
        ["query", "q", "--params", "[]"],
        ["query", "--file", "no.gq"],
        ["query", "q", "--branch", "a", "--snapshot", "b"],
        ["mutate", "m", "--snapshot", "s"],
        ["alias", "nobody"],
    ],
)
def test_a_query_that_makes_no_sense_is_not_sent(home, upstream, arguments):
    assert home.error(*arguments)["code"] == "usage" and upstream.requests == []


def test_an_alias_binds_its_arguments_over_its_params(home, upstream):
    write(home.cwd / "m.gq", "source")
    home.project("""
        aliases:
          find: {server: prod, graph: hr, query: people, args: [a, b, c, d], params: {a: 0, z: 1, y: '1', x: no}, format: jsonl}
          old: {command: change, query: m.gq, name: add, branch: dev}
    """)
    assert home.ok("alias", "find", '{"k": [1]}', "007", "NaN", '"5"').startswith('{"name": "Ada"')
    assert home.ok("alias", "find", "--format", "csv").startswith("name,born")
    home.ok("alias", "old")
    first, second, old = upstream.requests
    assert first.path == "/graphs/hr/queries/people" and second.json["params"]["a"] == 0
    assert first.json["params"] == {
        "a": {"k": [1]},
        "b": "007",
        "c": "NaN",
        "d": "5",
        "z": 1,
        "y": "1",
        "x": "no",
    }
    assert (old.path, old.json) == (
        "/graphs/kb/mutate",
        {"query": "source", "name": "add", "branch": "dev"},
    )
    assert home.error("alias", "old", "extra")["code"] == "usage"


def test_the_five_formats(home):
    def shown(form):
        return home.ok("query", "people", "--format", form)

    assert shown("table") == "name  born\nAda   1815\nAlan  1912\n"
    assert shown("kv") == "name: Ada\nborn: 1815\n\nname: Alan\nborn: 1912\n"
    assert shown("csv") == "name,born\nAda,1815\nAlan,1912\n"
    assert shown("jsonl") == '{"name": "Ada", "born": 1815}\n{"name": "Alan", "born": 1912}\n'
    assert json.loads(shown("json"))["row_count"] == 2


@pytest.mark.parametrize(
    ("layout", "table"),
    [
        ("truncate", "name  born\nAda   18…\nAlan  19…\n"),
        ("wrap", "name  born\nAda   181\n      5\nAla   191\nn     2\n"),
    ],
)
def test_the_tables_column_width_holds(home, layout, table):
    home.project(f"defaults: {{table_max_column_width: 3, table_cell_layout: {layout}}}")
    assert home.ok("query", "people") == table.replace("Alan", "Al… ")


def test_text_stays_text_in_a_spreadsheet_and_on_a_terminal(home, upstream):
    values = [
        "=1+1",
        "+x",
        "-x",
        "@x",
        "\t=x",
        " =x",
        "a\r=b",
        'a,"b"\n',
        -5,
        None,
        "\x1b[2J[bold]x\x9b",
    ]
    upstream.script = lambda _: (200, {"rows": [{"=h": value} for value in values]})
    written = home.ok("query", "people", "--format", "csv", input=b"").decode()
    cells = [row[0] for row in csv.reader(io.StringIO(written, newline=""))]
    assert cells == [
        "'=h",
        *(f"'{value}" for value in values[:6]),
        *values[6:8],
        "-5",
        "",
        values[-1],
    ]
    for command in (
        ["api", "/query"],
        *(["query", "q", "--format", form] for form in ("table", "kv", "csv", "jsonl", "json")),
    ):
        terminal = Terminal(home, "omnigraph-cred", *command)
        assert terminal.finish() == 0 and "[bold]x" in terminal.screen
        assert "\x1b[2J" not in terminal.screen and "\x9b" not in terminal.screen


def test_exec_gives_a_command_that_one_servers_token(home):
    others = {"OMNIGRAPH_TOKEN_OTHER": "o", "OMNIGRAPH_BEARER_TOKEN": "b", "KEPT": "k"}
    shown = home.ok("exec", "--server", "prod", "--", "env", env=others).splitlines()
    assert [line for line in shown if "TOKEN" in line] == [
        "OMNIGRAPH_TOKEN_PROD=marked-token",
        "OMNIGRAPH_TOKEN=marked-token",
    ] and "KEPT=k" in shown


@pytest.mark.parametrize("mode", [[], ["--proxy"]], ids=["direct", "proxy"])
def test_exec_passes_signals_and_the_exit_status_through(home, mode):
    run = ("exec", *mode, "--")
    assert home.cred(*run, "sh", "-c", "exit 42").returncode == 42
    assert home.cred(*run, "sh", "-c", "kill -TERM $$").returncode == -signal.SIGTERM
    assert home.cred(*run, "no-such-program").returncode == 127
    assert home.cred(*run, "sh", "-c", "yes | head -1").stderr == ""
    child = home.spawn(
        "omnigraph-cred",
        *run,
        "sh",
        "-c",
        "trap 'exit 9' TERM; echo up; while :; do sleep 0.05; done",
    )
    child.stdout.readline()
    child.terminate()
    assert child.wait() == 9
