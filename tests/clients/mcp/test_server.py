"""`omnigraph-cred mcp` as a process. `make interop` runs it with two SDKs, on the real server."""

import json
import signal
import threading
import tomllib

import mcp
import pytest

from examples.graph_server import person
from tests.support.graph_servers import RELEASES
from tests.support.home import BIN, ROOT, Raw, wait_for, write
from tests.support.lease import REAL, home_outside_tmp
from tests.support.mcp import HELLO, McpServer
from tests.support.review import before_each, heads, is_at, people_on, write_to

READ = "query q() { match { $p: Person } return { $p.name } }"
MODERN = {
    "io.modelcontextprotocol/protocolVersion": "2026-07-28",
    "io.modelcontextprotocol/clientCapabilities": {},
}


@pytest.fixture
def server(home, request):
    with RELEASES[getattr(request, "param", "0.8")](token=REAL) as stand_in:
        home.login(token=REAL, url=stand_in.url)
        yield stand_in


def running(home):
    return home.json("leases")["leases"]


def names_in(result):
    return [row["name"] for row in result["rows"]]


@pytest.mark.parametrize("server", RELEASES, indirect=True)
def test_the_branch_is_made_at_the_first_write_and_until_then_reads_go_to_its_base(home, server):
    server.graph.create("base")
    write_to(server, "base", person("Base"))
    tools = McpServer(home, "--write", "triage", "--branch", "base")
    assert "graph prod/kb" in tools.instructions and "branch 'triage'" in tools.instructions
    listed = {name: tool["annotations"]["readOnlyHint"] for name, tool in tools.tools().items()}
    reading, writing = ("schema", "query", "people"), ("mutate", "load", "add_person")
    assert listed == dict.fromkeys(reading, True) | dict.fromkeys(writing, False)
    assert (
        "Base" in names_in(tools.ok("people")) and "Person" in tools.ok("schema")["schema_source"]
    )
    assert "Wrong arguments at `name`" in tools.error("add_person", name=1)
    assert "triage" not in heads(server)
    rows = [{"type": "Person", "data": {"name": name}} for name in ("Grace", "new\nline")]
    tools.ok("load", rows=rows)
    assert server.requests[-1].json["mode"] == "merge"
    assert names_in(tools.ok("people")) == ["Ada", "Alan", "Base", "Grace", "new\nline"]
    assert "Grace" not in people_on(server, "base")
    assert "Review:   omnigraph-cred review triage --into base" in tools.finish()


@pytest.mark.parametrize("may_list", [True, False])
def test_a_branch_that_is_there_is_read_from_the_start(home, server, may_list):
    server.graph.create("triage")
    write_to(server, "triage", person("Earlier"))
    before_each(server, "GET /branches", lambda _: None if may_list else (403, {}), 9)
    assert "Earlier" in names_in(McpServer(home, "--write", "triage").ok("people"))


@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_sdks_client_lists_and_calls(home, server, mode):
    command = ["mcp", "--graph", "prod/kb", "--stored-only"]
    start = mcp.StdioServerParameters(command="omnigraph-cred", args=command, env=home.env)
    async with mcp.Client(start, mode=mode) as client:
        assert [tool.name for tool in (await client.list_tools()).tools] == ["people"]
        assert "prod/kb" in client.instructions
        result = await client.call_tool("people", {})
        assert names_in(result.structured_content) == ["Ada", "Alan"]
    assert running(home) == []


@pytest.mark.parametrize("params", [{}, {"_meta": MODERN}], ids=["bare", "modern"])
def test_discover_may_come_before_initialize(home, server, params):
    tools = McpServer(home, greet=False)
    tools.tell("server/discover", "probe", **params)
    assert "tools" in tools.ask("initialize", **HELLO)["result"]["capabilities"]
    (answer,) = tools.unasked
    assert answer["id"] == "probe" and ("result" in answer) == bool(params)
    assert tools.ok("people")


def test_each_malformed_frame_gets_an_error_and_the_server_goes_on(home, server):
    tools = McpServer(home)
    for frame, code in [
        (b"not json", -32700),
        (b'{"jsonrpc": "2.0", "id": 1, "method": "\xff"}', -32700),
        (b"[" * 100000, -32600),
        (b'[{"jsonrpc": "2.0", "id": 1, "method": "ping"}]', -32600),
        (b'{"jsonrpc": "1.0", "id": 1, "method": "ping"}', -32600),
        (b'{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": 1}}', -32602),
        (b'{"jsonrpc": "2.0", "id": 1, "method": "nothing"}', -32601),
        (b" " * (33 << 20), -32600),
    ]:
        tools.send_bytes(frame + b"\r\n\n")
        assert tools.read()["error"]["code"] == code
    assert tools.answer_to(tools.begin("query", query="\ud83d"))["error"]["code"] in (
        -32700,
        -32600,
    )
    assert "There is no tool 'drop'" in tools.error("drop") and tools.ok("people")
    tools.send_bytes(b'{"jsonrpc": "2.0", "id"')
    tools.finish()
    assert running(home) == []


def test_a_gq_error_keeps_its_lines(home, server):
    said = "parse error:  --> 1:7\n  |\n1 | query {\n  |       ^---"
    before_each(server, "POST /query", lambda _: (400, {"error": said}))
    assert McpServer(home).error("query", query=READ).endswith(said)


def test_a_huge_result_is_cut_or_refused_and_says_how_to_ask_for_less(home, server):
    tools = McpServer(home)
    before_each(server, "POST /query", lambda _: (200, {"rows": [{"n": "x" * 90}] * 100_000}))
    assert tools.ok("query", query=READ)["missing_rows"] == 100_000 - 404
    before_each(server, "POST /query", lambda _: (200, bytes(65 << 20)))
    assert "over 64 MiB, so none of it is shown. Ask for fewer" in tools.error("query", query=READ)
    assert tools.ok("people")


def test_calls_run_side_by_side_and_can_be_cancelled(home, server):
    tools, release = McpServer(home), threading.Event()
    before_each(server, "POST /query", lambda _: release.wait(60) and None)
    slow = tools.begin("query", query=READ)
    wait_for(lambda: is_at(server.requests[-1], "POST /query") if server.requests else False)
    finished = tools.begin("people")
    tools.answer_to(finished)
    for request_id in (slow, finished, 999):
        tools.tell("notifications/cancelled", requestId=request_id)
    assert tools.ok("people")
    release.set()
    assert tools.ok("people") and [each for each in tools.unasked if "result" in each] == []


def test_a_write_whose_answer_is_lost_is_not_sent_again(home, server):
    tools = McpServer(home, "--write", "triage")
    tools.ok("add_person")
    before_each(server, "POST /queries/add_person", lambda _: lambda handler: None)
    assert "The write may have happened" in tools.error("add_person")
    assert sum(is_at(seen, "POST /queries/add_person") for seen in server.requests) == 2


def test_a_server_that_is_down_is_an_error_of_the_tool(home, server):
    server.__exit__()
    for flags in ([], ["--write", "triage"]):
        tools = McpServer(home, *flags)
        assert "query" in tools.tools()
        assert "cannot be reached" in tools.error("query", query=READ)
        tools.finish()
    assert running(home) == []


@pytest.mark.parametrize("how", ["input", "output", "signal"])
def test_a_client_that_vanishes_in_a_call_leaves_no_lease(home, server, how):
    tools, release = McpServer(home), threading.Event()
    before_each(server, "POST /query", lambda _: release.wait(60) and None)
    tools.begin("query", query=READ)
    wait_for(lambda: is_at(server.requests[-1], "POST /query") if server.requests else False)
    if how == "input":
        tools.process.stdin.close()
    elif how == "output":
        tools.process.stdout.close()
        release.set()
    else:
        tools.process.send_signal(signal.SIGTERM)
    assert tools.process.wait(60) == 0 and running(home) == []
    assert b"has ended: its command ended" in tools.process.stderr.read()
    release.set()


@pytest.mark.parametrize("protocol", ["older", "newer"])
def test_it_starts_while_logged_out_and_offers_its_tools_once_it_can(home, server, protocol):
    home.ok("logout", "prod")
    tools = McpServer(home, greet=protocol == "older")
    meta = {"_meta": MODERN} if protocol == "newer" else {}
    if meta:
        tools.tell(
            "subscriptions/listen", "events", notifications={"toolsListChanged": True}, **meta
        )
    assert len(tools.ask("tools/list", **meta)["result"]["tools"]) == 2
    refused = tools.ask("tools/call", name="people", **meta)["result"]
    assert refused["isError"] and "omnigraph-cred login prod" in refused["content"][0]["text"]
    home.login(token=REAL, url=server.url)
    assert tools.read()["method"] == "notifications/tools/list_changed"
    assert len(tools.ask("tools/list", **meta)["result"]["tools"]) == 3


def test_after_a_lock_it_waits_for_the_unlock(home, server, store):
    home.login(token=REAL, url=server.url)
    tools = McpServer(home)
    home.ok("lock")
    for _ in range(2):
        assert "omnigraph-cred unlock" in tools.error("people") and running(home) == []
    home.ok("unlock", input="pass\n" if store == "vault" else "")
    assert tools.ok("people") and len(running(home)) == 1


def test_after_a_restart_of_the_daemon_it_opens_the_same_lease_with_the_time_left(home, server):
    tools = McpServer(home, "--for", "1h", "--write", "triage")
    (first,) = running(home)
    wait_for(lambda: running(home)[0]["seconds_left"] < 3599)
    home.ok("daemon", "restart")
    tools.ok("add_person")
    (second,) = running(home)
    assert second["id"] != first["id"] and second["scope"] == first["scope"]
    assert 3500 < second["seconds_left"] < 3599


def test_a_revoked_lease_stays_ended_after_a_restart(home, server):
    tools = McpServer(home)
    assert home.ok("leases").split()[-3] == "366d"
    home.ok("leases", "revoke", running(home)[0]["id"])
    home.ok("daemon", "restart")
    assert "it was revoked" in tools.error("people") and running(home) == []


@pytest.mark.parametrize("ending", [["lock"], ["daemon", "restart"]], ids=len)
def test_one_that_waits_to_be_opened_again_is_shown_and_can_be_revoked(home, server, ending):
    tools, (lease,) = McpServer(home), running(home)
    home.ok(*ending)
    assert f"omnigraph-cred leases revoke {lease['id']}" in home.cred("leases").stderr
    assert "it was revoked" in home.ok("leases", "revoke", lease["id"])
    home.ok("unlock")
    assert "it was revoked" in tools.error("people") and running(home) == []


@pytest.mark.parametrize("how", ["exit", "kill"])
def test_none_waits_once_its_server_has_gone(home, server, how):
    tools = McpServer(home)
    if how == "kill":
        tools.process.kill()
    tools.process.communicate()
    wait_for(lambda: not running(home))
    assert "warning" not in home.cred("leases").stderr
    assert [path.suffix for path in (home.path / "state" / "leases").iterdir()] == [".log"]


def test_a_lock_outlasts_the_daemon(home, server):
    tools = McpServer(home)
    home.ok("lock")
    home.ok("daemon", "stop")
    assert "omnigraph-cred unlock" in tools.error("people")


@pytest.mark.parametrize("has_variable", [False, True])
def test_after_a_logout_only_a_new_login_opens_it_again(home, server, has_variable):
    tools = McpServer(home, env={"OMNIGRAPH_TOKEN_PROD": REAL} if has_variable else {})
    home.ok("logout", "prod")
    assert "omnigraph-cred login prod" in tools.error("people")
    home.login(token=REAL, url=server.url)
    assert tools.ok("people")


@pytest.mark.parametrize("ending", [["lock"], ["daemon", "stop"]], ids=len)
def test_a_write_that_the_leases_end_cuts_off_is_said_to_be_in_doubt(home, server, ending):
    tools, release = McpServer(home, "--write", "triage"), threading.Event()
    before_each(server, "POST /queries/", lambda _: release.wait(60) and None)
    call = tools.begin("add_person")
    wait_for(lambda: any(is_at(seen, "POST /queries/") for seen in server.requests))
    home.ok(*ending)
    said = tools.answer_to(call)["result"]["structuredContent"]["error"]
    release.set()
    assert said.endswith("Query the graph before you send it again.")
    assert ("omnigraph-cred unlock" in said) == (ending == ["lock"])


def test_a_server_in_trouble_does_not_send_reads_to_another_branch(home, server):
    server.graph.create("triage")
    before_each(server, "GET /branches", lambda _: (503, {}), 99)
    assert "cannot look for the branch" in McpServer(home, "--write", "triage").error("people")


def test_a_later_lease_cannot_be_moved_by_the_config(home, server):
    home.ok("use", "prod/kb")
    tools = McpServer(home, graph=None)
    home.ok("use", "prod/hr")
    home.ok("daemon", "restart")
    assert "another graph or pin than it began with" in tools.error("people")
    wait_for(lambda: running(home) == [])
    assert not [seen for seen in server.requests if "/hr/" in seen.path]


def test_a_refused_token_names_the_login(home, server):
    tools, server.token = McpServer(home), "another"
    assert tools.error("query", query=READ).endswith("run: omnigraph-cred login prod")


def test_a_wrong_flag_is_an_error_at_the_start(home, server):
    done = home.cred("mcp", "--graph", "prod/kb", "--for", "soon")
    assert (done.returncode, done.stdout) == (2, "") and "--for is not a duration" in done.stderr


def test_a_daemon_that_knows_no_stored_only_is_not_trusted_with_it(home, server):
    home.kill()
    program = (
        "from omnigraph_credd import __main__; from omnigraph_credd.daemon.ops import leases; "
        "real = leases.scope_fields; "
        "leases.scope_fields = lambda s: {k: v for k, v in real(s).items() if k != 'stored_only'}; "
        "__main__.main()"
    )
    assert "listens" in home.spawn("python", "-c", program).stderr.readline()
    assert "too old to limit a lease" in McpServer(home, "--stored-only").error("people")
    with Raw(home.socket) as raw:
        wait_for(lambda: raw.call("leases")["leases"] == [])


def test_without_the_extra_the_error_says_how_to_install_it(home):
    write(home.root / "hiding" / "mcp.py", "raise ModuleNotFoundError(name='mcp')")
    error = home.error("mcp", env={"PYTHONPATH": home.root / "hiding"})
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert error["hint"].startswith(f"run: {BIN}/python")
    assert error["hint"].endswith(f" -m pip install '{extra['mcp'][-1]}'")


def test_the_readmes_install_line_includes_the_extra():
    assert "pipx install '.[mcp]'" in (ROOT / "README.md").read_text().splitlines()


@pytest.fixture(params=["sandbox", "no sandbox"])
def agent(request):
    """A home, its server, and the start of a command that runs another under a lease."""
    for home in home_outside_tmp():
        with RELEASES["0.8"](token=REAL) as server:
            home.login(token=REAL, url=server.url)
            flags = ["--write", "triage", *["--no-sandbox"] * (request.param == "no sandbox")]
            yield home, server, ["omnigraph-cred", "agent", "--graph", "prod/kb", *flags, "--"]


@pytest.mark.parametrize("has_variables", [True, False])
def test_inside_agent_it_uses_that_lease(agent, has_variables):
    home, server, before = agent
    if not has_variables:
        before += ["sh", "-c", '"$@"; exit', "sh", "env", "-i", f"PATH={home.env['PATH']}"]
        before.append(f"HOME={home.root}/elsewhere")
    tools = McpServer(home, graph=None, before=before, env={"TMPDIR": home.root})
    assert "branch 'triage'" in tools.instructions and tools.ok("add_person")
    (lease,) = running(home)
    assert lease["pid"] == tools.process.pid and "Grace" in people_on(server, "triage")
    home.ok("leases", "revoke", lease["id"])
    assert "this lease has ended: it was revoked" in tools.error("people")
    tools.finish()


def test_inside_agent_a_flag_must_agree_with_the_lease(agent):
    home, _, before = agent
    tools = McpServer(home, "--write", "triage", before=before)
    assert tools.ok("people") and tools.finish()
    for flags in ("--stored-only", "--write main", "--graph prod/hr", "--query people", "--for 1s"):
        done = home.run(*before, "omnigraph-cred", "mcp", "--json", *flags.split())
        (error,) = [json.loads(line) for line in done.stderr.splitlines() if line[0] == "{"]
        assert error["error"]["message"].startswith(f"{flags.split()[0]} cannot change the lease")
