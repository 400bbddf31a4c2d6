"""The real `omnigraph` CLI inside a lease and its sandbox, on a real graph."""

import itertools
import json
import re

import pytest

from tests.support.docs import blocks
from tests.support.home import write
from tests.support.lease import Agent, home_outside_tmp
from tests.support.real_server import RealServer, with_omnigraph

TOKEN = "token-of-ada"


@pytest.fixture
def home(real):
    for scratch in home_outside_tmp():
        with_omnigraph(scratch).login(token=TOKEN, url=real.url)
        yield scratch


def test_an_agent_writes_its_branch_and_the_summarys_commands_show_and_merge_it(home, real):
    command, inside = blocks("agents.md", "Let an agent write on a branch", "sh").split("\n", 1)
    forgetful = """omnigraph mutate add --params '{"name": "Mallory"}'"""
    write(home.cwd / "my-agent", f"#!/bin/sh -e\n{inside}\n! {forgetful}\n", 0o700)
    head_of_main = real.ask("GET", "/graphs/kb/commits").json()

    done = home.run("sh", "-c", command)
    assert done.returncode == 0 and "Grace" in done.stdout, done.stderr
    assert (
        blocks("agents.md", "Let an agent write on a branch", "text").split("\n")[-2] in done.stderr
    )
    assert real.people() == {"Ada"} and real.people("triage") == {"Ada", "Grace"}
    assert real.ask("GET", "/graphs/kb/commits").json() == head_of_main

    assert "3 requests: 2 allowed, 1 refused" in done.stderr
    (commit,) = re.findall(r"has 1 commit of its own:\n  (\w+)  \S+  ada\n", done.stderr)
    commands = dict(re.findall(r"(?m)^(\w+): +(omnigraph-cred .*)", done.stderr))
    shown = {name: home.run("sh", "-ec", text) for name, text in commands.items()}
    assert [each.returncode for each in shown.values()] == [0] * 4
    assert "refused: changing branch 'main'" in shown["Requests"].stdout
    assert commit[:8] in shown["Review"].stdout and "+ Person Grace" in shown["Review"].stdout
    assert real.people() == {"Ada", "Grace"}


def test_each_other_way_to_change_the_graph_is_refused(home, real):
    write(home.cwd / "rows.jsonl", '{"type": "Person", "data": {"name": "Loaded"}}\n')
    write(home.cwd / "kb.pg", real.schema)
    before = real.people(), real.people("dev")
    agent = Agent(home, "--write", "work", "--branch", "dev", sandbox=True)
    load = "load --data rows.jsonl --mode merge"
    for arguments, what in {
        "branch merge work --into dev": "merging a branch",
        "branch create another": "creating a branch",
        "branch delete dev --yes": "deleting a branch",
        "export --branch work": "exporting the graph",
        "schema apply --schema kb.pg": "applying a schema",
        load: "changing branch 'main'",
        f"{load} --branch another --from work": "changing branch 'another'",
        "query people": "reading branch 'main'",
        "query people --graph hr": "other graphs",
    }.items():
        status, said = agent.run(f"omnigraph {arguments}")
        assert status != 0 and f"this lease forbids {what}" in said, (arguments, said)
    for arguments in (load, "query people", "snapshot", "commit list"):
        status, said = agent.run(f"omnigraph {arguments} --branch work")
        assert status == 0, said
    assert "Person" in agent.run("omnigraph schema show")[1]
    assert agent.run('omnigraph-cred mutate add --params \'{"name": "Ours"}\'')[0] == 0
    assert (real.people(), real.people("dev")) == before
    assert real.people("work") == before[1] | {"Loaded", "Ours"}


def test_the_caret_of_a_parse_error_points_at_the_fault(home):
    agent = Agent(home, "--preset", "strict", sandbox=True)
    said = agent.run("omnigraph-cred query -e 'query q() { match { $p: Person } retrun { $p } }'")
    lines = said[1].splitlines()
    source, caret = next(pair for pair in itertools.pairwise(lines) if "^" in pair[1])
    assert source[caret.index("^") :].startswith("retrun"), said


def test_a_snapshot_and_a_list_of_queries_hold(home, real):
    commits = real.ask("GET", "/graphs/kb/commits?branch=dev").json()["commits"]
    snapshot = max(commits, key=lambda commit: commit["created_at"])["graph_commit_id"]
    real.ask("POST", "/graphs/kb/queries/add", json={"branch": "dev", "params": {"name": "Later"}})
    agent = Agent(home, "--snapshot", snapshot, "--query", "people", sandbox=True)
    assert [row["p.name"] for row in agent.ask("POST /queries/people").json()["rows"]] == ["Ada"]
    assert [entry["name"] for entry in agent.ask("GET /queries").json()["queries"]] == ["people"]
    assert f"pass --snapshot {snapshot}" in agent.run("omnigraph query people --branch dev")[1]
    status, shown = agent.run(f"omnigraph query people --snapshot {snapshot}")
    assert status == 0 and "Ada" in shown and "Later" not in shown


def test_a_branch_that_the_user_may_not_make_is_the_servers_to_refuse(home, real):
    home.login(token="token-of-reader", url=None)
    done = home.cred("agent", "--graph", "prod/kb", "--write", "not-mine", "touch", "ran")
    assert done.returncode == 8 and "answered 403" in done.stderr
    assert not (home.cwd / "ran").exists()


def test_the_server_opens_a_blobs_uri_for_the_user_but_not_for_an_agent(home):
    schema = "node Person {\n  name: String @key\n  photo: Blob?\n  link: String?\n}\n"
    server = RealServer(home, schema)
    home.login("blobs", TOKEN, server.url)
    missing = f"file://{home.root}/no-such-photo"

    def load(**data):
        record = json.dumps({"type": "Person", "data": {"name": "Eve", **data}})
        return {"branch": "dev", "data": record}

    def insert(photo):
        source = 'query q($x: String) { insert Person { name: "Bo", photo: $x } }'
        return {"query": source, "params": {"x": photo}}

    opened = server.ask("POST", "/graphs/kb/load", json=load(photo=missing))
    assert "no-such-photo" in opened.json()["error"]
    agent = Agent(home, "--write", "dev", graph="blobs/kb", sandbox=True)
    assert "fetch a URI" in agent.refusal("POST /load", load(photo=missing))
    assert "fetch a URI" in agent.refusal("POST /mutate", insert(missing))
    assert agent.status("POST /load", load(photo="base64:aGk=", link=missing)) == 200
    inserted = agent.ask("POST /mutate", insert("base64:aGk="))
    assert inserted.status_code == 200, inserted.text
