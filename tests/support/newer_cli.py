"""A stand-in for the `omnigraph` CLI of 0.14 and later, of which no binary can be had.

    omnigraph --version | config validate | alias NAME | (query | mutate) NAME
              [--target T] [--graph G] [--branch B]

It refuses what that CLI's source refuses, and shares no code with the product. In
ModernRelay/omnigraph, under crates/omnigraph-cli/src:

- the config: operator_schema.rs at 0d1d378, operator_schema/validation.rs at 2f24ed4
- the helper: credential_sources/exec.rs at 7ef411e, credential_sources.rs at fb5c174
- discovery, and the check of each answer: graph_http.rs at 18f6508
"""

import argparse
import datetime
import ipaddress
import json
import os
import re
import signal
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import yaml

HEADER, CONTRACT = "omnigraph-http-api", "0.14"
LIMIT = 64 * 1024


class Refused(Exception):
    pass


class CoreSchema(yaml.SafeLoader):
    """YAML 1.2, section 10.3.2. PyYAML follows 1.1, in which `1e3` is text and `no` is not."""

    yaml_implicit_resolvers = {}  # noqa: RUF012


for kind, pattern in {
    "null": "null|Null|NULL|~|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": "[-+]?[0-9]+|0o[0-7]+|0x[0-9a-fA-F]+",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?",
}.items():
    CoreSchema.add_implicit_resolver(f"tag:yaml.org,2002:{kind}", re.compile(f"({pattern})$"), None)


def check(condition, problem):
    if not condition:
        raise Refused(problem)


def only(mapping, required, optional=""):
    check(isinstance(mapping, dict), "expected a mapping")
    for key, value in mapping.items():
        check(key in f"{required} {optional}".split(), f"unknown field `{key}`")
        check(value is not None, f"`{key}` is null")
    for key in required.split():
        check(key in mapping, f"missing field `{key}`")


def check_graph(graph):
    is_id = isinstance(graph, str) and re.fullmatch("[A-Za-z0-9-]{1,64}|og_catalog", graph)
    check(is_id and graph not in ("policies", "healthz", "openapi", "graphs"), "invalid graph id")


def check_server(target):
    only(target, "kind endpoint auth", "transport default_graph")
    auth = target["auth"]
    if auth.get("provider") == "exec":
        only(auth, "provider command", "timeout")
        check(all(isinstance(word, str) for word in auth["command"]), "command is not text")
        check(os.path.isabs(auth["command"][0]), "command requires an absolute executable")
        check(re.fullmatch("[0-9]+s", auth.get("timeout", "30s")), "invalid timeout")
        check(1 <= int(auth.get("timeout", "30s")[:-1]) <= 120, "invalid timeout")
    elif auth.get("provider") == "token":
        only(auth, "provider source")
        only(auth["source"], "", "store env file")
    else:
        check(auth == {"provider": "anonymous"}, "unknown provider")
    url = urlsplit(target["endpoint"])
    if url.scheme != "https":
        is_loopback = url.hostname == "localhost" or (
            url.hostname[0] in "1:" and ipaddress.ip_address(url.hostname).is_loopback
        )
        check(is_loopback and auth["provider"] == "anonymous", "endpoint requires HTTPS")
    check(not re.search("(?i)//|%(2f|5c|25|3f|23)", url.path), "ambiguous path")
    if "transport" in target:
        only(target["transport"], "", "tls proxy")
        only(target["transport"]["tls"]["ca"], "mode file")
        check(target["transport"]["tls"]["ca"]["mode"] in ("append", "replace"), "invalid mode")
    if "default_graph" in target:
        check_graph(target["default_graph"])


def validated(text):
    for event in yaml.parse(text):
        check(not getattr(event, "anchor", None), "YAML anchors and aliases are refused")
    config = yaml.load(text, CoreSchema)
    only(config, "version", "profiles targets aliases defaults")
    check(config["version"] == 1, "version must be the integer 1")
    targets = config.get("targets", {})
    for name in (*targets, *config.get("aliases", {}), *config.get("profiles", {})):
        check(isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_.-]*", name), "bad name")
    for profile in config.get("profiles", {}).values():
        only(profile, "api organization_id auth", "transport")
    for target in targets.values():
        if target.get("kind") not in ("managed", "direct"):
            check(target.get("kind") == "server", "unknown kind")
            check_server(target)
    for alias in config.get("aliases", {}).values():
        only(alias, "target query graph", "params")
        check(alias["target"] in targets, "unknown local reference")
        check_graph(alias["graph"])
        check(isinstance(alias["query"], str), "query is not text")
    defaults = config.get("defaults", {})
    only(defaults, "", "profile target output")
    check("target" not in defaults or defaults["target"] in targets, "unknown local reference")
    return config


def from_helper(auth, endpoint):
    request = {"version": 1, "purpose": "data", "endpoint": endpoint, "interactive": False}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(auth["command"], process_group=0, **pipes) as helper:
        try:
            # This waits for both streams to close, so a daemon that kept one would hang it.
            output, errors = helper.communicate(
                json.dumps(request).encode() + b"\n", int(auth.get("timeout", "30s")[:-1])
            )
        except subprocess.TimeoutExpired:
            os.killpg(helper.pid, signal.SIGKILL)
            raise Refused("the credential helper timed out") from None
    check(max(len(output), len(errors)) <= LIMIT, "the credential helper said too much")
    check(helper.returncode == 0, "the credential helper failed")
    reply = json.loads(output)
    only(reply, "version credential", "expires_at")
    only(reply["credential"], "type token")
    check((reply["version"], reply["credential"]["type"]) == (1, "bearer"), "invalid reply")
    if "expires_at" in reply:
        expiry = datetime.datetime.strptime(reply["expires_at"], "%Y-%m-%dT%H:%M:%S%z")
        check(expiry > datetime.datetime.now(datetime.UTC), "the credential has expired")
    return reply["credential"]["token"]


def token_for(auth, endpoint):
    if auth["provider"] == "anonymous":
        return None
    if auth["provider"] == "exec":
        token = from_helper(auth, endpoint)
    else:
        token = os.environ.get(auth["source"].get("env", ""), "")
    check(re.fullmatch("[A-Za-z0-9._~+/-]+=*", token), "not a bearer token")
    return token


def post(target, home, path, body):
    endpoint = target["endpoint"].removesuffix("/") + "/"
    token = token_for(target["auth"], endpoint)
    authority = target.get("transport", {}).get("tls", {}).get("ca")
    trusted = ssl.create_default_context(cafile=authority and home / authority["file"])
    headers = {HEADER: CONTRACT} | ({"authorization": f"Bearer {token}"} if token else {})
    with httpx.Client(verify=trusted, trust_env=False, timeout=60) as client:
        probe = client.head(f"{endpoint}healthz", timeout=5)
        is_known = probe.is_success and probe.headers.get_list(HEADER) == [CONTRACT]
        check(is_known, "discovery failed; the request was not sent")
        answer = client.post(endpoint + path, json=body, headers=headers)
    check(answer.headers.get_list(HEADER) == [CONTRACT], "no contract header; effects are unknown")
    if answer.is_error:
        error = answer.json()
        raise Refused(f"{error['code']}: {error['error']} ({error['disposition']['effects']})")
    print(answer.text)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--version", action="version", version="omnigraph 0.17.1")
    parser.add_argument("command", choices=["config", "alias", "query", "mutate"])
    for name in ("name", "--target", "--graph", "--branch", "--params"):
        parser.add_argument(name)
    given = parser.parse_args()
    home = Path(os.environ.get("OMNIGRAPH_HOME") or Path.home() / ".omnigraph")
    config = validated((home / "config.yaml").read_text("utf-8"))
    if given.command == "config":
        return
    chosen = {"target": given.target, "graph": given.graph, "query": given.name}
    if given.command == "alias":
        chosen = config["aliases"][given.name]
    name = chosen["target"] or config.get("defaults", {}).get("target")
    check(name in config.get("targets", {}), "unknown target")
    target = config["targets"][name]
    graph = chosen["graph"] or target.get("default_graph")
    check(graph, "select a graph")
    params = json.loads(given.params) if given.params else chosen.get("params")
    body = {"expect_mutation": given.command == "mutate", "branch": given.branch, "params": params}
    body = {key: value for key, value in body.items() if value is not None}
    post(target, home, f"graphs/{graph}/queries/{chosen['query']}", body)


if __name__ == "__main__":
    try:
        main()
    except Refused as refusal:
        sys.exit(f"error: {refusal}")
