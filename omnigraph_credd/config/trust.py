"""What a checkout may not do. Every rule about the project layer is in this file.

A project file arrives with a clone, so whoever wrote the repository wrote it. It outranks the
operator's file in merging, and is trusted with nothing.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from pathlib import Path

from omnigraph_credd.config.dialect import Layer
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.endpoint import Endpoint, is_url
from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES, Alias, Graph, Settings
from omnigraph_credd.config.schema import Report
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.releases import MCP_TOKEN
from omnigraph_credd.wire.variables import GATE_TOKENS_PREFIX

PROJECT = "project"
_RESERVED_PREFIXES = (*KEYED_PREFIXES, GATE_TOKENS_PREFIX)


def is_trusted(origin: Origin) -> bool:
    return origin.layer != PROJECT


def admit(project: Layer, operator: Settings, report: Report) -> Node:
    """The part of a project file that counts. What it may not set is ignored or refused."""

    def refuse(node: Node, problem: str) -> None:
        if project.legacy:
            report.warn(node.origin, f"ignored: {problem}")
        else:
            report.error(node.origin, problem, "that belongs in the operator config", "untrusted")

    entries = dict(project.tree.entries)
    if credentials := entries.pop("credentials", None):
        report.warn(credentials.origin, "ignored: only the operator config chooses a store")

    # Rule: it may add servers, by endpoint only, and may change none of the operator's.
    if servers := entries.get("servers"):
        added = {}
        for name, server in servers.entries.items():
            for key in ("auth", "ca_file", "ca_only"):
                if node := server.find(key):
                    refuse(node, f"a project file cannot set a server's {key}")
            url = server.find("url")
            if name not in operator.servers:
                kept = {k: n for k, n in server.entries.items() if k in ("url", "default_graph")}
                added[name] = Node(kept, server.origin)
            elif url and url.value != operator.servers[name].url:
                refuse(url, "a project file cannot repoint the operator's server")
        entries["servers"] = Node(added, servers.origin)

    # Rule: it names a server only by its name. A URL there would pass for one that the user typed.
    for node in _server_references(project.tree):
        if isinstance(node.value, str) and is_url(node.value):
            hint = "declare it under `servers:`, and give its name here"
            report.error(node.origin, "a project file cannot give a URL here", hint)

    # Rule: it does not say who the user is. Stock's `cli.actor` is the exception.
    actor = project.tree.find("defaults", "actor")
    if actor and not (project.legacy and actor.origin.key == ("cli", "actor")):
        refuse(actor, "a project file cannot set the actor")
        defaults = entries["defaults"]
        kept = {key: node for key, node in defaults.entries.items() if key != "actor"}
        entries["defaults"] = Node(kept, defaults.origin)
    return Node(entries, project.tree.origin)


def _server_references(tree: Node) -> list[Node]:
    holders = [tree.find("defaults")]
    for section in ("profiles", "aliases"):
        holders += tree.entries_at(section).values()
    return [node for holder in holders if holder and (node := holder.find("server"))]


def refuse_server(name: str, endpoint: Endpoint) -> CredError:
    """Rule: a server that it adds gets no token, even where one has its name."""
    return CredError(
        "untrusted",
        f"'{name}' ({endpoint}) is declared only by the project file, so it gets no credential",
        f"if you trust it, run: omnigraph-cred login {shlex.quote(name)} "
        f"--url {shlex.quote(str(endpoint))}",
    )


def operator_variables(operator: Settings) -> frozenset[str]:
    """The variables in which the operator's own config says that it keeps secrets."""
    by_servers = (
        source.env for s in operator.servers.values() if s.auth for source in s.auth.sources
    )
    by_graphs = {graph.bearer_token_env for graph in operator.graphs.values()} - {BEARER_VARIABLE}
    return frozenset(filter(None, (*by_servers, *by_graphs)))


def is_reserved(variable: str, operators: frozenset[str]) -> bool:
    return variable.startswith(_RESERVED_PREFIXES) or variable == MCP_TOKEN or variable in operators


def graph_variable(graph: Graph, operators: frozenset[str], other_active: bool) -> str:
    """Rule: a legacy graph reads its variable, unless that belongs to someone else."""
    variable = graph.bearer_token_env or BEARER_VARIABLE
    if variable == BEARER_VARIABLE and other_active:
        owner = "the active server"
    elif not is_trusted(graph.origin) and is_reserved(variable, operators):
        owner = "another server"
    else:
        return variable
    raise graph.origin.error(
        f"cannot have {variable}, which belongs to {owner}",
        f"if you trust it, run: omnigraph-cred login NAME --url {graph.uri}",
        "untrusted",
    )


def reads_environment(graph: Graph, agent_mode: bool) -> bool:
    """Rule: no person sees an agent's warnings, so for one it reads `auth.env_file` alone."""
    return is_trusted(graph.origin) or not agent_mode


def variable_warning(graph: Graph, variable: str) -> str | None:
    """Rule: the user is told which variable it takes, and for which host."""
    if is_trusted(graph.origin):
        return None
    assert graph.uri is not None
    where = "" if graph.uri.is_loopback else f" and sends it to {graph.uri.host}"
    return graph.origin.say(f"takes its token from {variable}{where}")


def confine(path: Path, named_by: Origin, home: Path) -> None:
    """Rule: a file that it names lies, links followed, in the checkout and outside the home."""
    if is_trusted(named_by):
        return
    try:
        # Strictly: at a loop of links the lenient form gives up, and leaves later links unfollowed.
        real = Path(os.path.realpath(path, strict=True))
    except (FileNotFoundError, NotADirectoryError):
        real = Path(os.path.realpath(path))  # Nothing can be read there, but it may still be wrong.
    except OSError:
        real = Path("/")
    checkout = os.path.realpath(named_by.file.parent)
    if real.is_relative_to(os.path.realpath(home)):
        problem = "names a file in the OmniGraph home"
    elif not real.is_relative_to(checkout):
        problem = "names a file outside the checkout"
    elif ".git" in real.relative_to(checkout).parts or (
        path.suffix.lower() == ".gq" != real.suffix.lower()
    ):
        # A checkout holds secrets of the user's too: git's config, an ignored dotenv file.
        problem = "names one of git's files, or a query that is a link to another kind of file"
    else:
        return
    raise named_by.error(problem, "keep such files beside or below the project file", "untrusted")


def check_alias(alias: Alias, graph: Graph | None) -> None:
    """Rule: it cannot collect an operator's alias by giving a graph of its own the same name."""
    if graph and is_trusted(alias.origin) and not is_trusted(graph.origin):
        raise graph.origin.error(
            "takes the place of the graph that your alias names",
            "to run it there, add --graph",
            "untrusted",
        )


def check_export(
    variable: str, to: Endpoint, chosen: Graph | None, graphs: Iterable[Graph]
) -> None:
    """Rule: it does not choose a variable of a child process, such as LD_PRELOAD.

    Nor may it name the one that we set: stock would obey it, and send the token to its URL.
    """
    for graph in graphs:
        if graph.uri and not is_trusted(graph.origin):
            names_it = (graph.bearer_token_env or BEARER_VARIABLE) == variable
            if graph is chosen or (names_it and not to.covers(graph.uri)):
                raise graph.origin.error(
                    f"decides where {variable} goes, so no token is put there",
                    "use --proxy, or run the command in another folder",
                    "untrusted",
                )


def check_migration(changes_operator: bool, agent_mode: bool) -> None:
    """Rule: migrating makes its endpoints and actor trusted, and that is for a person to decide."""
    if changes_operator and agent_mode:
        raise CredError(
            "untrusted",
            "this migration would change the operator config, which an agent may not do",
            "have a person read the diff and run: omnigraph-cred config migrate --write",
        )
