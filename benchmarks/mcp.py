"""A tool call beside the same query sent directly, and the MCP server's start."""

import statistics
import subprocess

from benchmarks.measure import medians
from benchmarks.real_server import is_built, querier
from benchmarks.report import Row
from examples.upstream import Upstream
from tests.support.mcp import McpServer
from tests.support.real_server import QUERIES, RealServer


def tool_call(home):
    if not is_built():
        return
    server = RealServer(home)
    home.login("prod", "token-of-ada", server.url)
    tools = McpServer(home)

    def call():
        assert tools.ok("query", query=QUERIES.splitlines()[0])["rows"] == [{"p.name": "Ada"}]

    contenders = {"direct": querier(server.url, "token-of-ada"), "tool": call}
    rounds = [medians(contenders, 1) for _ in range(1000)]
    added = 1e3 * statistics.median(taken["tool"] - taken["direct"] for taken in rounds)
    yield Row("time that `mcp` adds to a real query", added, "ms", at_most=3)


def start(home):
    with Upstream() as upstream:
        home.login(url=upstream.url)

        def list_tools():
            servers.append(McpServer(home))
            assert "people" in servers[-1].tools()

        def import_sdk():
            program = "import mcp.server.stdio; print(flush=True); input()"
            importers.append(home.spawn("python", "-c", program, stdin=subprocess.PIPE))
            assert importers[-1].stdout.readline() == "\n"

        servers, importers = [], []
        taken = medians({"ours": list_tools, "sdk": import_sdk}, 15)
    what = "`mcp`, from its start to the list of tools"
    yield Row(what, 1e3 * taken["ours"], "ms", "importing the SDK", 1e3 * taken["sdk"], 1.5)
