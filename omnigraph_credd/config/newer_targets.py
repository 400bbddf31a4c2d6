"""A server of ours as an entry of `targets`, if `omnigraph` can reach it."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.releases import GRAPH_ID, TARGET_NAME
from omnigraph_credd.core.endpoint import BadUrl, Endpoint, parse_endpoint

HELPER_PROGRAM = "omnigraph-cred"
# Above the time that a command source or a refresh may take.
_HELPER_TIMEOUT = "60s"
_REFUSED_IN_PATH = re.compile("//|%(?:2F|5C|25|3F|23|[01][0-9A-F]|7F|[89A-F][0-9A-F])")


def is_target_name(name: str) -> bool:
    return re.fullmatch(TARGET_NAME, name) is not None


def is_graph_id(graph: object) -> bool:
    return isinstance(graph, str) and re.fullmatch(GRAPH_ID, graph) is not None


def why_not_an_endpoint(url: Endpoint, *, anonymous: bool) -> str | None:
    if url.scheme != "https" and not (anonymous and url.is_loopback):
        return "omnigraph sends tokens over HTTPS only"
    if url.split_graph()[1]:
        return "its URL is a graph's, and omnigraph wants the server's own"
    if _REFUSED_IN_PATH.search("/".join(("", *url.path))):
        return "its path has an empty segment or an unusual character"
    return None


def why_not_a_target(server: Server) -> str | None:
    if not is_target_name(server.name):
        return "a target's name starts with a letter, and has only letters, digits and _ . -"
    if server.auth and server.auth.mtls:
        return "omnigraph cannot present a client certificate"
    return why_not_an_endpoint(server.endpoint, anonymous=_is_anonymous(server))


def _is_anonymous(server: Server) -> bool:
    return server.auth is not None and server.auth.none is not None


def target_for(server: Server, helper: str, home: Path) -> dict[str, object]:
    """`helper` is the full path of our command."""
    auth: dict[str, object] = {"provider": "anonymous"}
    if not _is_anonymous(server):
        command = [helper, "helper", server.name]
        auth = {"provider": "exec", "command": command, "timeout": _HELPER_TIMEOUT}
    target: dict[str, object] = {"kind": "server", "endpoint": str(server.endpoint), "auth": auth}
    if is_graph_id(server.default_graph):
        target["default_graph"] = server.default_graph
    ca_file = server.ca_file
    if ca_file:
        written = ca_file.relative_to(home) if ca_file.is_relative_to(home) else ca_file
        authority = {"mode": "replace" if server.ca_only else "append", "file": str(written)}
        target["transport"] = {"tls": {"ca": authority}}
    return target


def provider_of(target: Any) -> str | None:
    """`target` is an entry as plain data, whatever its shape."""
    auth = target.get("auth") if isinstance(target, dict) else None
    return auth.get("provider") if isinstance(auth, dict) else None


def has_endpoint(target: Any, endpoint: Endpoint) -> bool:
    try:
        return isinstance(target, dict) and parse_endpoint(str(target.get("endpoint"))) == endpoint
    except BadUrl:
        return False


def our_helper_in(target: Any) -> str | None:
    """The path at which a target expects our command, if it uses our helper."""
    command = target["auth"].get("command") if provider_of(target) == "exec" else None
    if not isinstance(command, list) or command[1:2] != ["helper"]:
        return None
    program = str(command[0])
    return program if os.path.basename(program) == HELPER_PROGRAM else None
