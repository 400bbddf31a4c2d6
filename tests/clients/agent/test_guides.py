"""The recipes of docs/agents.md, as they are written, with scripts for others' programs."""

import json
import sys

import pytest

from tests.support.docs import blocks
from tests.support.home import free_port, need, wait_for, write
from tests.support.lease import REAL, home_outside_tmp
from tests.support.mcp import McpServer


@pytest.fixture
def home(upstream):
    for scratch in home_outside_tmp():
        scratch.login(token=REAL, url=upstream.url)
        scratch.env["PATH"] = f"{scratch.root}/bin:{scratch.env['PATH']}"
        yield scratch


def test_the_recipe_for_a_coding_agent(home, upstream):
    write(home.user / ".ssh" / "id", "a private key")
    script = f"touch ~/state edited; cat {home.user}/.ssh/id; omnigraph-cred mutate add_person; env"
    write(home.root / "bin" / "claude", f"#!/bin/sh\n{script}\n", 0o700)
    done = home.run("bash", "-ec", blocks("agents.md", "A coding agent", "sh"), input="the-key\n")
    assert done.returncode == 0 and "a private key" not in done.stdout, done.stderr
    assert "ANTHROPIC_API_KEY=omnigraph-stand-in" in done.stdout and "  pypi.org" in done.stdout
    assert (home.path / "homes" / "claude" / "state").exists() and (home.cwd / "edited").exists()
    assert upstream.commits[0]["graph_branch"] == "triage"


def test_the_settings_for_an_mcp_client(home, upstream):
    settings = json.loads(blocks("agents.md", "An MCP client", "json"))["mcpServers"]["omnigraph"]
    assert (settings["command"], settings["args"][0]) == ("omnigraph-cred", "mcp")
    assert McpServer(home, *settings["args"][1:], graph=None).ok("add_person")["branch"] == "triage"


def test_the_recipe_for_python(home):
    write(home.cwd / "my-agent", "#!/bin/sh\nomnigraph-cred mutate add_person >&2\n", 0o700)
    done = home.run(sys.executable, "-c", blocks("python.md", "Leases", "python"))
    assert done.stdout == "1\n", done.stderr


def test_the_recipe_for_a_container(home, upstream):
    """The script in Docker's place reads the file as Docker does, and resolves the name itself."""
    port = str(free_port())
    opening, running = (
        blocks("agents.md", "In a container", "sh").replace("8123", port).split("\n\n")
    )
    ask = f'curl -fsS --resolve host.docker.internal:{port}:127.0.0.1 -d "" '
    ask += '-H "authorization: Bearer $OMNIGRAPH_TOKEN" "$OMNIGRAPH_SERVER/queries/add_person"'
    write(home.root / "bin" / "docker", f"#!/bin/sh\nenv $(cat $3) sh -c '{ask}'\n", 0o700)
    need("curl")
    home.spawn("sh", "-c", f"exec {opening}")
    wait_for((home.cwd / "lease.env").exists)
    done = home.run("sh", "-ec", running)
    assert upstream.commits[0]["graph_branch"] == "triage", done.stderr
