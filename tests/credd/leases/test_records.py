"""The lease's log, `leases`, the audit log, the branch that is made, and the closing summary."""

import json
import os
import resource
import stat

import pytest

from omnigraph_credd.leases.log_parts import KEPT_LOGS
from tests.support.home import URL, write
from tests.support.lease import REAL, Agent
from tests.support.newer_server import HEADER
from tests.support.routes import INSERT


def test_each_request_is_one_line_with_no_parameter_and_no_body(home, lend):
    agent = lend("--write", "dev")
    agent.ask("POST /queries/add_person", {"params": {"name": "private"}})
    agent.ask("POST /mutate", {"query": INSERT.replace("Eve", "private"), "branch": "main"})
    agent.ask("GET /blob?id=private&snapshot=s1")
    agent.ask("POST /query", ["private"])
    agent.ask("GET /private/route")
    agent.ask("GET /schema", headers={"authorization": "Bearer of a stranger"})
    home.ok("leases", "revoke", agent.id)
    agent.ask("GET /schema")
    agent.finish()
    fields = ("route", "query", "branch", "snapshot", "outcome", "reason")
    assert [tuple(record[name] for name in fields) for record in agent.log()] == [
        ("POST /queries/{name}", "add_person", "dev", None, "allowed", None),
        ("POST /mutate", "q", "main", None, "refused", "changing branch 'main'"),
        ("GET /blob", None, None, "s1", "allowed", None),
        ("POST /query", None, None, None, "refused", "HTTP 400"),
        ("GET (unknown)", None, None, None, "refused", "HTTP 404"),
        ("GET /schema", None, None, None, "refused", "the lease had ended"),
    ]
    assert all(record["v"] == 1 and record["time"].endswith("Z") for record in agent.log())
    assert home.holders("private") == home.holders(agent.token) == []
    assert home.holders(REAL) == ["credentials"]
    path = home.path / "state" / "leases" / f"{agent.id}.log"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    table = home.ok("leases", "log", agent.id).splitlines()
    assert table[0].split() == ["TIME", "ROUTE", "QUERY", "BRANCH", "STATUS", "OUTCOME"]
    assert len(table) == 7


def test_the_log_has_the_servers_status_and_none_of_our_own(upstream, lend):
    agent = lend("--write", "dev")
    for answer in ((200, {}), (409, {}), lambda _: None):
        upstream.script = lambda seen, answer=answer: answer if seen.method == "POST" else None
        agent.ask("POST /mutate", {"query": INSERT})
    agent.ask("POST /export", {})
    assert agent.id and agent.finish()
    assert [record["status"] for record in agent.log()] == [200, 409, None, None]


def test_an_agents_text_stays_text_and_stays_short(home, lend):
    agent = lend("--query", "people")
    agent.ask("POST /queries/" + "%E2%82%AC" * 5000)
    agent.ask("POST /query", {"query": "query q() { }", "snapshot": "s\x1b[2J"})
    first, _ = agent.log()
    assert len(first["query"]) == 256 and "\x1b" not in home.ok("leases", "log", agent.id)


@pytest.mark.parametrize("odd", ["\ud800", "x" * (2 << 20)], ids=["half a pair", "huge"])
def test_text_that_no_frame_can_carry_is_still_answered_and_logged(lend, odd):
    agent = lend("--write", "dev", "--branch", "dev")
    bodies = [
        {"query": f'query "{odd}"() {{ insert P {{}} }}', "branch": "main"},
        {"query": f"query {odd}() {{ insert P {{}} }}", "branch": "main"},
        {"query": INSERT, "branch": odd},
        {"query": "query q() { }", "snapshot": odd},
    ]
    for route in ("POST /mutate", "POST /query"):
        for body in bodies[: 3 + (route == "POST /query")]:
            assert agent.status(route, content=json.dumps(body)) in (400, 403, 413)
    assert len(agent.log()) == 7
    assert "7 requests: 0 allowed, 7 refused" in agent.finish()


@pytest.mark.parametrize(
    "line", ['{"op": "\\ud800"}', f'{{"time": {10**30}}}', "[" * 5000], ids=len
)
def test_one_damaged_line_leaves_the_rest_of_a_log_readable(home, line):
    good = json.dumps({"v": 1, "op": "kept", "route": "kept"})
    write(home.path / "state" / "leases" / "0123abcd.log", f"{line}\n{good}\n")
    write(home.path / "state" / "audit.log", f"{line}\n{good}\n")
    for command in (("leases", "log", "0123abcd"), ("audit",)):
        assert [record["op"] for record in home.json(*command)["records"]] == ["kept"]


def test_a_busy_agent_fills_its_own_log_and_not_the_audit_log(home, lend):
    agent = lend()
    lease = agent.id
    assert {agent.status("GET /schema") for _ in range(2500)} == {200}
    agent.ask("POST /export", {})
    agent.finish()
    assert len(agent.log()) == 2501
    assert home.call("lease_log", lease=lease)["next_offset"], "it took more than one page"
    _, start, end = home.json("audit")["records"]
    assert (start["op"], start["lease"], start["scope"]) == ("lease_open", lease, "reading prod/kb")
    assert (end["op"], end["outcome"], end["allowed"], end["refused"]) == ("lease_end", "exit", 2500, 1)  # fmt: skip
    assert f"lease_end {lease}" in home.ok("audit")


def test_a_request_that_cannot_be_logged_is_not_forwarded(home, upstream, lend):
    agent = lend()
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(home.pid, resource.RLIMIT_FSIZE, (10, unlimited))
    assert "cannot write" in agent.refusal("GET /schema", status=503) and upstream.requests == []
    resource.prlimit(home.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert agent.status("GET /schema") == 200
    assert [record["outcome"] for record in agent.log()] == ["allowed"]
    assert "those are left out" in home.cred("leases", "log", agent.id).stderr


def test_leases_lists_those_that_run(home, lend):
    assert "No lease is running" in home.cred("leases").stderr
    agent = lend("--write", "dev", "--for", "90m")
    agent.ask("GET /schema")
    agent.ask("POST /export", {})
    (lease,) = home.json("leases")["leases"]
    assert (lease["allowed"], lease["refused"], lease["command"][:2]) == (1, 1, ["sh", "-c"])
    assert lease["scope"]["write"] == "dev" and 5300 < lease["seconds_left"] <= 5400
    _, row = home.ok("leases").splitlines()
    assert row.startswith(f"{agent.id}  reading prod/kb, and changing its branch 'dev'  sh -c")
    assert row.split()[-3] in ("1h29m", "1h30m") and agent.token not in row
    assert home.holders("while read") == [], "a command line may hold a secret"


@pytest.mark.parametrize("action", ["log", "revoke"])
@pytest.mark.parametrize("lease", ["0123abcd", "../audit", "a-pasted-token"])
def test_an_unknown_lease_is_not_found_and_not_repeated(home, lend, action, lease):
    error = home.error("leases", action, lease)
    assert (error["code"], error["exit"]) == ("unknown_lease", 3) and lease not in str(error)


def test_only_the_oldest_logs_of_ended_leases_are_removed(home, lend):
    running = lend()
    folder = home.path / "state" / "leases"
    os.utime(folder / f"{running.id}.log", (0, 0))
    for age in range(KEPT_LOGS + 5):
        os.utime(write(folder / f"{age:08x}.log", ""), (1000 - age, 1000 - age))
    newest = lend()
    kept = {f"{age:08x}" for age in range(KEPT_LOGS - 1)}
    assert {path.stem for path in folder.iterdir()} == kept | {running.id, newest.id}


@pytest.mark.parametrize(
    ("flags", "contract", "made"),
    [
        ("--write new", None, {"name": "new", "from": "main"}),
        ("--write new --branch dev", None, {"name": "new", "from": "dev"}),
        ("--write new --snapshot s1", "0.14", {"name": "new", "from_commit": "s1"}),
        ("--write dev", None, None),
        ("--branch new", None, None),
    ],
)
def test_a_missing_branch_is_made_from_the_pin_or_from_main(upstream, lend, flags, contract, made):
    upstream.headers = {HEADER: contract} if contract else {}
    said = lend(*flags.split()).finish()
    assert [seen.json for seen in upstream.requests if seen.method == "POST"] == [made] * bool(made)
    assert ("Made the branch 'new'" in said) == bool(made)


def test_if_the_branch_cannot_be_made_the_command_does_not_run(home, upstream, lend):
    upstream.script = lambda seen: (403, {"error": f"not for {seen.token}"})
    done = home.cred(
        "agent", "--graph", "prod/kb", "--write", "new", "--no-sandbox", "touch", "ran"
    )
    assert done.returncode == 8 and "the server answered 403: not for ****" in done.stderr
    assert not (home.cwd / "ran").exists() and home.json("leases") == {"leases": []}


EXISTS, NO_START = "branch 'new' already exists", "the commit has an earlier schema"


@pytest.mark.parametrize(
    ("listed_afterwards", "words", "runs"),
    [
        (["new"], "conflict", True),
        ([], EXISTS, False),
        (None, EXISTS, True),
        (None, NO_START, False),
    ],
)
def test_a_conflict_is_forgiven_only_if_the_branch_is_there(
    home, upstream, lend, listed_afterwards, words, runs
):
    listing = (403, {}) if listed_afterwards is None else (200, {"branches": listed_afterwards})
    answers = [(200, {"branches": []}), (409, {"error": words}), listing]
    upstream.script = lambda _: answers.pop(0)
    done = home.cred("agent", "--graph", "prod/kb", "--write", "new", "--no-sandbox", "true")
    assert done.returncode == (0 if runs else 8) and "Made the branch" not in done.stderr
    assert (f"the server answered 409: {words}" in done.stderr) != runs


def test_the_summary_of_a_reader_counts_its_requests(lend):
    agent = lend()
    lease = agent.id
    agent.ask("GET /schema")
    assert agent.finish().splitlines()[-2:] == [
        f"Lease {lease} has ended: its command ended. 1 request: 1 allowed, 0 refused.",
        f"Requests: omnigraph-cred leases log {lease}",
    ]
    assert "Nothing was written to branch 'dev'." in lend("--write", "dev").finish()


def test_a_write_that_the_server_rejects_leaves_nothing_to_merge(upstream, lend):
    agent = lend("--write", "dev")
    upstream.commits.append({"graph_commit_id": "inherited", "graph_branch": None})
    upstream.script = lambda seen: (400, {"error": "no"}) if seen.method == "POST" else None
    assert agent.status("POST /mutate", {"query": INSERT}) == 400
    said = agent.finish()
    assert "Nothing was written to branch 'dev'." in said and "Merge:" not in said


def test_the_summary_lists_commits_that_no_history_has(home, server):
    home.login(token="good", url=server.url)
    agents = [Agent(home, "--write", "dev", *flags) for flags in ([], ["--json"])]
    for agent, how in zip(agents, ("as commit", "as unattached branch"), strict=True):
        body = {"query": INSERT.replace("{", f"{how} {{", 1)}
        assert agent.status("POST /mutate", body, headers=server.headers) == 200
    said = agents[0].finish()
    assert "Branch 'dev' has 2 unpublished commits, which a merge leaves out:\n  c1  20" in said
    summary = agents[1].summary()
    assert "Nothing" not in said and (summary["commits"], len(summary["unpublished"])) == ([], 2)


@pytest.mark.parametrize(
    "answer", [(200, {}), (500, {}), lambda _: None], ids=["200", "500", "none"]
)
def test_a_write_that_may_have_run_is_never_summed_up_as_nothing(upstream, lend, answer):
    agent = lend("--write", "dev")
    upstream.script = lambda seen: answer if seen.method == "POST" else (200, {"commits": []})
    agent.ask("POST /mutate", {"query": INSERT})
    assert "1 write went to branch 'dev', but no commit was found there." in agent.finish()


def test_commits_are_listed_after_a_revoke_but_no_secret_is_fetched_after_a_lock(home, lend):
    revoked, locked = lend("--write", "dev"), lend("--write", "dev")
    for agent in (revoked, locked):
        agent.ask("POST /queries/add_person")
    home.ok("leases", "revoke", revoked.id)
    assert "Branch 'dev' has 2 commits of its own:\n  c2  20" in revoked.finish()
    home.ok("lock")
    said = locked.finish()
    assert "Its commits could not be listed." in said and "merge dev --graph prod/kb" in said


def test_stdout_is_the_commands_alone_and_no_sandbox_warns(home):
    home.login(url=URL)
    done = home.cred("agent", "--graph", "prod/kb", "--no-sandbox", "sh", "-c", "echo hi; exit 9")
    assert (done.returncode, done.stdout) == (9, "hi\n")
    assert "warning: with --no-sandbox the command can get your real tokens" in done.stderr
    quiet = home.cred("agent", "--json", "--graph", "prod/kb", "--no-sandbox", "true")
    assert [list(json.loads(line)) for line in quiet.stderr.splitlines()] == [
        ["warnings"],
        ["lease"],
    ]
