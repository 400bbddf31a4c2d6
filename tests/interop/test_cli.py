"""The real `omnigraph` CLI, and ours, on a real graph."""

import json
import shlex

import pytest

from tests.support.docs import blocks
from tests.support.gate import Gate, tokens_for

TOKEN = "token-of-ada"


def add(name):
    return "mutate", "add", "--params", json.dumps({"name": name})


def test_one_login_reads_and_writes_with_a_token_that_is_in_no_file(home, keychain, real):
    home.login(token=TOKEN, url=real.url)
    where = ("--server", "prod", "--graph", "kb")
    assert "missing bearer token" in home.run("omnigraph", "query", "people", *where).stderr
    run = ("exec", "--server", "prod", "--", "omnigraph")
    home.ok(*run, *add("Grace"), *where)
    done = home.cred(*run, "query", "people", *where)
    assert "Grace" in done.stdout and done.stderr == ""
    assert "Grace" in real.people() and home.holders(TOKEN) == []


def test_a_name_with_a_dot_has_the_variable_that_omnigraph_reads(home, keychain, real):
    home.login("prod.eu", TOKEN, real.url)
    query = ("omnigraph", "query", "people", "--server", "prod.eu", "--graph", "kb")
    assert "Ada" in home.ok("exec", "--server", "prod.eu", "--", *query)


@pytest.fixture
def in_the_file(home, real):
    """A home in which `omnigraph` finds the server, and its token, by itself."""
    home.config(f"""
        servers: {{prod: {{url: {real.url}}}}}
        defaults: {{server: prod, default_graph: kb}}
        profiles: {{work: {{server: prod, default_graph: kb}}}}
        aliases: {{all: {{server: prod, graph: kb, query: people}}}}
    """)
    home.login(token=TOKEN, url=None)
    assert "Ada" in home.run("omnigraph", "query", "people").stdout


WAYS = [
    "",
    "--graph kb",
    "--profile work",
    "--server prod --graph kb",
    '--server "$OMNIGRAPH_SERVER" --graph kb',
]


@pytest.mark.parametrize(
    ("target", "way"),
    [
        *((target, way) for target in ("", "--server prod", "--graph prod/kb") for way in WAYS),
        ("--graph prod/kb", '--server "$OMNIGRAPH_SERVER"'),
        ("--graph prod/kb", "--server prod"),
    ],
)
def test_under_a_read_only_proxy_it_reads_and_cannot_write(home, in_the_file, real, target, way):
    def run(*arguments):
        script = f"omnigraph {shlex.join(arguments)} {way}"
        return home.cred(
            "exec", *target.split(), "--proxy", "--read-only", "--", "sh", "-c", script
        )

    read = run("query", "people")
    assert "Ada" in read.stdout and read.stderr == ""
    assert "this proxy is read-only" in run(*add("Mallory")).stderr
    assert "Mallory" not in real.people()


def test_under_a_proxy_its_aliases_and_other_commands_work(home, in_the_file, real):
    run = ("exec", "--proxy", "--", "omnigraph")
    assert "Ada" in home.ok(*run, "alias", "all")
    home.ok(*run, "branch", "create", "proxied")
    home.ok(*run, *add("Alan"), "--branch", "proxied")
    assert "Alan" in home.ok(*run, "export", "--branch", "proxied") and "Alan" not in real.people()


def test_a_pinned_write_goes_to_its_branch(home, real):
    home.login(token=TOKEN, url=real.url)
    home.project("graphs: {g: {server: prod, graph_id: kb, branch: dev}}\ndefaults: {graph: g}")
    home.ok(
        "api",
        "/mutate",
        "-d",
        json.dumps({"query": 'query q() { insert Person { name: "Pinned" } }'}),
    )
    home.ok("exec", "--proxy", "--", "omnigraph-cred", *add("Proxied"))
    script = f'omnigraph {shlex.join(add("Told"))} --branch "$OMNIGRAPH_DEFAULT_BRANCH"'
    home.ok("exec", "--proxy", "--", "sh", "-c", script)
    # Given no branch, `omnigraph` names main itself.
    refused = home.cred("exec", "--branch", "dev", "--proxy", "--", "omnigraph", *add("Untold"))
    assert "a request changes 'main', and is refused" in refused.stderr
    assert real.people("dev") - real.people() == {"Pinned", "Proxied", "Told"}
    warned = home.cred("exec", "--proxy", "--", "omnigraph", *add("Warned"))
    assert (
        "is pinned, but a request changes 'main'" in warned.stderr and "Untold" not in real.people()
    )


def test_a_stored_mutation_under_a_snapshot_pin_changes_nothing(home, real):
    home.login(token=TOKEN, url=real.url)
    commit = real.ask("GET", "/graphs/kb/commits").json()["commits"][0]["graph_commit_id"]
    pin = ("--graph", "prod/kb", "--snapshot", commit)
    assert (
        json.loads(home.ok("api", "/queries/people", "-X", "POST", *pin))["target"]["snapshot"]
        == commit
    )
    error = home.error("api", "/queries/add", "-d", '{"params": {"name": "Frozen"}}', *pin)
    assert "cannot target a snapshot" in error["message"] and "Frozen" not in real.people()


def test_under_a_snapshot_pin_it_does_not_read_main_in_silence(home, real):
    home.login(token=TOKEN, url=real.url)
    # The graph's first commit has no people, which tells it from `main`.
    commits = real.ask("GET", "/graphs/kb/commits").json()["commits"]
    commit = min(commits, key=lambda each: each["created_at"])["graph_commit_id"]
    home.project(f"graphs: {{g: {{server: prod, graph_id: kb, snapshot: '{commit}'}}}}")
    query = ("--proxy", "--", "omnigraph", "query", "people")
    warned = home.cred("exec", "--graph", "g", *query)
    assert "Ada" in warned.stdout and "is pinned, but a request uses 'main'" in warned.stderr
    by_flag = ("exec", "--graph", "prod/kb", "--snapshot", commit, *query)
    assert "uses 'main', and is refused" in home.cred(*by_flag).stderr
    assert f"0 rows from snapshot {commit}" in home.ok(*by_flag, "--snapshot", commit)


def test_our_query_with_no_graph_says_to_pass_one(home, real):
    for actor, ending in (("ada", "--graph ID (the server has: kb)"), ("reader", "--graph ID")):
        home.login(token=f"token-of-{actor}", url=real.url)
        assert home.error("query", "people", "--server", "prod")["hint"].endswith(ending)


def test_it_works_through_the_gate(home, real):
    tokens_for(home, "ada", "reader")
    home.login("backend", "token-of-gate", real.url)
    gate = Gate(home, "backend", "--cluster", real.cluster)
    where = ("--server", gate.url, "--graph", "kb")
    for actor, says in (("reader", "policy denies 'change'"), ("ada", "")):
        env = {"OMNIGRAPH_BEARER_TOKEN": f"token-of-{actor}"}
        assert "Ada" in home.run("omnigraph", "query", "people", *where, env=env).stdout
        assert says in home.run("omnigraph", *add("Gated"), *where, env=env).stderr
        assert ("Gated" in real.people()) == (actor == "ada")


@pytest.mark.parametrize("heading", ["With 0.7 to 0.13", "Through the proxy"])
def test_the_guide_works_as_written(home, keychain, real, heading):
    home.login(token=TOKEN, url=real.url)
    script = blocks("omnigraph.md", heading, "sh").replace("https://graph.example.com", real.url)
    done = home.run("sh", "-ec", script, input=f"{TOKEN}\n")
    assert (done.returncode, done.stderr) == (0, "") and "Ada" in done.stdout


def test_it_reads_a_home_that_was_converted_added_to_and_taken_back(home, in_the_file):
    home.ok("setup", "omnigraph")
    home.login("later", url="https://later.test")
    home.ok("setup", "omnigraph", "--remove")
    for arguments in (
        ["query", "people"],
        ["alias", "all"],
        ["query", "people", "--profile", "work"],
    ):
        done = home.run("omnigraph", *arguments)
        assert "Ada" in done.stdout and done.stderr == ""


@pytest.mark.parametrize(
    ("text", "is_refused"),
    [
        (
            "defaults: {server: 'URL', default_graph: kb}\nprofiles: {unused: {default_graph: x}}",
            False,
        ),
        ("defaults: {server: 'URL', default_graph: kb, store: /g}", True),
        ("defaults: {server: a, default_graph: kb}\nservers: {a: {endpoint: 'URL'}}", True),
        ("defaults: {server: 'URL', default_graph: kb}\naliases: {a: {query: q}}", True),
    ],
)
def test_we_accept_what_it_accepts_and_note_what_it_refuses(home, real, text, is_refused):
    home.config(text.replace("URL", real.url))
    home.env["OMNIGRAPH_BEARER_TOKEN"] = TOKEN
    assert "Ada" in home.ok("query", "people")
    done = home.run("omnigraph", "query", "people")
    assert ("operator config" in done.stderr) if is_refused else ("Ada" in done.stdout), done.stderr
    assert done.returncode == (1 if is_refused else 0)
    assert ("omnigraph refuses" in home.ok("config", "check")) == is_refused
    assert ("cannot use its config" in home.cred("doctor").stdout) == is_refused
