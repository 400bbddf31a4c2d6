"""The recipes of docs/agents.md, as they are written, with scripts for others' programs."""

import json
import sys

import pytest

from tests.support.docs import blocks
from tests.support.home import write
from tests.support.lease import REAL, home_outside_tmp

# As OmniGraph's MCP server does, it speaks on stdin and stdout, and reads these four variables.
MCP_SERVER = """
import json, os, sys, httpx
os.makedirs(os.environ["npm_config_cache"])
url, token, graph, branch = (
    os.environ[f"OMNIGRAPH_{name}"] for name in ("BASE_URL", "TOKEN", "GRAPH_ID", "DEFAULT_BRANCH")
)
for line in sys.stdin:
    call = json.loads(line)
    answer = httpx.post(
        f"{url}/graphs/{graph}/queries/{call['params']['name']}",
        json={"branch": branch},
        headers={"authorization": f"Bearer {token}"},
    )
    print(json.dumps({"jsonrpc": "2.0", "id": call["id"], "result": answer.json()}), flush=True)
"""


@pytest.fixture
def home(upstream):
    for scratch in home_outside_tmp():
        scratch.login(token=REAL, url=upstream.url)
        scratch.env["PATH"] = f"{scratch.root}/bin:{scratch.env['PATH']}"
        yield scratch


def test_the_recipe_for_a_coding_agent(home, upstream):
    write(home.user / ".ssh" / "id", "a private key")
    script = (
        'touch "$CLAUDE_CONFIG_DIR/state" edited; cat ~/.ssh/id; omnigraph-cred mutate add_person'
    )
    write(home.root / "bin" / "claude", f"#!/bin/sh\n{script}\n", 0o700)
    done = home.run("bash", "-ec", blocks("agents.md", "A coding agent", "sh"))
    assert done.returncode == 0 and "a private key" not in done.stdout, done.stderr
    assert (home.user / "agent-state" / "state").exists() and (home.cwd / "edited").exists()
    assert upstream.commits[0]["graph_branch"] == "triage"


def test_the_recipe_for_an_mcp_server(home):
    write(home.root / "bin" / "npx", f"#!{sys.executable}\n{MCP_SERVER}", 0o700)
    settings = json.loads(blocks("agents.md", "An MCP server", "json"))["mcpServers"]["omnigraph"]
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "add_person"}}
    command = (settings["command"], *settings["args"])
    done = home.run(*command, env=settings["env"], input=json.dumps(call) + "\n")
    assert json.loads(done.stdout)["result"]["branch"] == "triage", done.stderr
