"""`quickstart`: a first graph, created and served if the OmniGraph on PATH is one that we know."""

from __future__ import annotations

import importlib.resources
import os
import secrets
import shlex
import shutil
import subprocess
from pathlib import Path

import click
import yaml

from omnigraph_cred import _report
from omnigraph_cred.cli import local_server
from omnigraph_cred.cli.local_server import ACTOR, LOG, TOKENS_VARIABLE
from omnigraph_cred.cli.setup_tools import run_tool
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

# Each template, which is also its graph's id, and a query of it that takes no parameter.
_FIRST_QUERY = {"people": "people", "memory": "notes", "tasks": "tasks"}
_SERVER = "quickstart"
# The commands that create a graph differ between releases, and only this one's have been run.
_RELEASE = "0.8.0"
_MAX_QUOTED = 300

_MADE_LATER = ("queries", "graphs", "__cluster", LOG)
_MARK = "quickstart"
"""The name in `cluster.yaml` by which a folder is known to be one of ours."""


@base.command(
    "omnigraph-cred quickstart",
    "omnigraph-cred quickstart notes --template memory",
    "omnigraph-cred quickstart --stop",
)
@click.argument("folder", default="quickstart", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--template",
    type=click.Choice(tuple(_FIRST_QUERY)),
    help="What the graph is about. Default: people.",
)
@click.option("--stop", is_flag=True, help="Stop the server that it started.")
def quickstart(folder: Path, template: str | None, stop: bool) -> None:
    """Make a first graph to try things on.

    It writes a schema, data, queries, a policy and a prompt for an agent into FOLDER, by default
    ./quickstart. With OmniGraph 0.8.0 on PATH, it also creates the graph, serves it on this machine
    and logs in. Otherwise it prints those steps. Run it again to serve the same graph again.
    """
    if stop:
        was_running = local_server.stop()
        said = "Stopped the server." if was_running else "The server is not running."
        base.report({"stopped": was_running}, said)
        return
    graph, written = _graph_in(folder), []
    if graph is None:
        graph = template or "people"
        written = _write_template(folder, graph)
    elif template not in (None, graph):
        hint = f"name another folder: omnigraph-cred quickstart FOLDER --template {template}"
        raise CredError("usage", f"{folder} already has the graph '{graph}'", hint)
    lines = [f"Wrote the files of the graph '{graph}' to {folder}/."] if written else []
    obstacle = _why_not_served()
    url, steps = None, []
    if obstacle:
        steps = _remaining_steps(folder, graph)
        lines += [f"{obstacle}, so the graph is not served yet."]
        lines += [f"With OmniGraph {_RELEASE}, run this again, or take these steps by hand."]
        lines += ["Later releases have changed the `cluster` and `load` commands.", ""]
        lines += [*(f"  {step}" for step in steps), "", "Then try:"]
    else:
        url = _serve(folder, graph)
        lines += [f"Serving it at {url}, and logged in to that as '{_SERVER}'.", "", "Try:"]
    lines += [f"  omnigraph-cred {command}" for command in _things_to_try(graph)]
    if url:
        lines += ["", "To stop the server, run: omnigraph-cred quickstart --stop"]
    result = {"folder": str(folder.absolute()), "files": written, "graph": f"{_SERVER}/{graph}"}
    base.report({**result, "url": url, "steps": steps}, *lines)


def _why_not_served() -> str | None:
    for program in ("omnigraph", "omnigraph-server"):
        if shutil.which(program) is None:
            return f"There is no {program} on PATH"
    try:
        version = run_tool("omnigraph", "--version").strip()
    except CredError:
        return "The omnigraph on PATH does not say its release"
    return None if version == f"omnigraph {_RELEASE}" else f"Your release is {version[:40]}"


def _creating(folder: Path, graph: str) -> list[list[str]]:
    """The arguments of `omnigraph` that bring the graph up to date with its files."""
    steps = [["cluster", "apply", "--config", ".", "--as", ACTOR]]
    if not (folder / "__cluster" / "state.json").exists():
        steps.insert(0, ["cluster", "import", "--config", "."])
    if not (folder / "graphs" / f"{graph}.omni").exists():
        steps.append(["load", "--data", "data.jsonl", "--mode", "merge", f"graphs/{graph}.omni"])
    return steps


def _remaining_steps(folder: Path, graph: str) -> list[str]:
    bind = "127.0.0.1:8080"
    return [
        shlex.join(("cd", str(folder))),
        *(shlex.join(("omnigraph", *step)) for step in _creating(folder, graph)),
        "token=$(python3 -c 'import secrets; print(secrets.token_urlsafe())')",
        f'''{TOKENS_VARIABLE}="{{\\"{ACTOR}\\": \\"$token\\"}}" \\''',
        f"  omnigraph-server --cluster . --bind {bind} > {LOG} 2>&1 &",
        f'echo "$token" | omnigraph-cred login {_SERVER} --url http://{bind}',
    ]


def _things_to_try(graph: str) -> list[str]:
    name = shlex.quote(f"{_SERVER}/{graph}")
    commands = [f"use {name}", "queries"]
    return [*commands, f"query {_FIRST_QUERY[graph]}"] if graph in _FIRST_QUERY else commands


def _serve(folder: Path, graph: str) -> str:
    """Returns the server's URL. If the login fails, nobody has the token, so the server stops."""
    earlier_url = _own_earlier_url()
    _run_omnigraph(["cluster", "validate", "--config", "."], folder)
    has_stopped = local_server.stop()
    _report.remark(f"{'Stopped the earlier server. ' * has_stopped}Setting up the graph…")
    for step in _creating(folder, graph):
        _run_omnigraph(step, folder)
    token = secrets.token_urlsafe()
    url = local_server.start("omnigraph-server", folder, token, earlier_url)
    try:
        daemon().call(op.Store, server=_SERVER, url=url, token=token)
    except BaseException:
        local_server.stop()
        raise
    return url


def _run_omnigraph(arguments: list[str], folder: Path) -> None:
    command = ["omnigraph", *arguments]
    done = subprocess.run(
        command,
        cwd=folder,
        env=local_server.environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    if done.returncode:
        said = " ".join(click.unstyle(done.stdout).split())[:_MAX_QUOTED]
        hint = f"mend that, and then run this in {folder}: {shlex.join(command)}"
        raise CredError("bad_config", f"omnigraph failed: {said}", hint)


def _own_earlier_url() -> str | None:
    """A login of that name is replaced only if an earlier run made it."""
    for row in daemon().call(op.ServerList)["servers"]:
        if row["name"] == _SERVER:
            if row["url"] is None or not local_server.has_served(row["url"]):
                raise CredError(
                    "usage",
                    f"you have a server '{_SERVER}' that this command did not start",
                    f"rename it, or run: omnigraph-cred server remove {_SERVER}",
                )
            return row["url"]
    return None


def _template_files(template: str) -> dict[str, str]:
    def read(path: str) -> str:
        shipped = importlib.resources.files("omnigraph_cred").joinpath(f"templates/{path}")
        return shipped.read_text("utf-8").replace("GRAPH_ID", template)

    return {
        "schema.pg": read(f"{template}/schema.pg"),
        "data.jsonl": read(f"{template}/data.jsonl"),
        f"queries/{template}.gq": read(f"{template}/queries.gq"),
        "policy.yaml": read("common/policy.yaml"),
        "server.policy.yaml": read("common/server.policy.yaml"),
        "AGENTS.md": read("common/AGENTS.md") + read(f"{template}/task.md"),
        ".gitignore": read("common/gitignore"),
        "cluster.yaml": read("common/cluster.yaml"),
    }


def _write_template(folder: Path, template: str) -> list[str]:
    """Returns the names of the files. None is ever written over."""
    texts = _template_files(template)
    in_the_way = [name for name in (*texts, *_MADE_LATER) if os.path.lexists(folder / name)]
    if in_the_way:
        raise CredError(
            "usage",
            f"{folder / in_the_way[0]} already exists, so nothing was written",
            "name another folder: omnigraph-cred quickstart FOLDER",
        )
    (folder / "queries").mkdir(parents=True)
    for name, text in texts.items():
        with (folder / name).open("x", encoding="utf-8") as file:
            file.write(text)
    return list(texts)


def _graph_in(folder: Path) -> str | None:
    """The id of the graph that an earlier run wrote there, if one did."""
    path = folder / "cluster.yaml"
    try:
        cluster = yaml.load(path.read_bytes(), yaml.BaseLoader) if path.is_file() else None
    except yaml.YAMLError:
        hint = f"to see why, run: omnigraph cluster validate --config {folder}"
        raise CredError("bad_config", f"{path} is not valid YAML", hint) from None
    match cluster:
        case {"metadata": {"name": name}, "graphs": dict(graphs)} if name == _MARK and graphs:
            return str(next(iter(graphs)))
    return None
