"""A preset and the flags, joined: the command, and what is open to it. Nothing starts here."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from omnigraph_cred._connection import Connection
from omnigraph_cred.agent import keys
from omnigraph_cred.agent.network import Ports
from omnigraph_cred.child.status import check_runnable
from omnigraph_cred.sandbox import run_unasked
from omnigraph_cred.sandbox.layout import Layout, TrustedPrograms
from omnigraph_cred.sandbox.repository import GitConfig, Repository
from omnigraph_credd.core.endpoint import BadUrl
from omnigraph_credd.core.hosts import HOW_TO_WRITE, HostRule
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

CERTIFICATE_VARIABLES = (
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS", "REQUESTS_CA_BUNDLE"),
    *("CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "PIP_CERT", "CARGO_HTTP_CAINFO", "NIX_SSL_CERT_FILE"),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class SandboxFlags:
    command: tuple[str, ...]
    preset: str | None
    hosts: tuple[str, ...]
    readable: tuple[Path, ...]
    writable: tuple[Path, ...]
    hidden: tuple[Path, ...]
    passed_variables: tuple[str, ...]
    has_sandbox: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Terms:
    command: tuple[str, ...]
    layout: Layout
    preset: op.PresetReply | None
    hosts: Sequence[HostRule]
    ports: Ports
    passed_variables: Sequence[str]


def terms_of(flags: SandboxFlags, daemon: Connection) -> Terms:
    """A misspelt preset, host or path raises."""
    hosts = list(map(_host_rule, flags.hosts))
    preset = None if flags.preset is None else daemon.call(op.PresetGet, name=flags.preset)
    brokered = list(keys.available(preset["brokered"])) if preset else []
    if preset:
        hosts += map(HostRule.parse, preset["hosts"])
        if not brokered:
            hosts += (HostRule.parse(each, is_users=False) for each in preset["sign_in_hosts"])
    ports = Ports(hosts, brokered)
    command = _command(flags.command, preset, ports)
    return Terms(
        command=command,
        layout=_layout(flags, preset, command),
        preset=preset,
        hosts=list(dict.fromkeys(hosts)),
        ports=ports,
        passed_variables=[*flags.passed_variables, *(preset["pass_env"] if preset else ())],
    )


def _host_rule(text: str) -> HostRule:
    try:
        return HostRule.parse(text)
    except BadUrl as problem:
        # A URL that was given by mistake may hold a password.
        shown = "" if "@" in text or "?" in text else f" '{text[:200]}'"
        raise CredError("usage", f"--allow-host{shown} {problem}", HOW_TO_WRITE) from None


def _command(given: Sequence[str], preset: op.PresetReply | None, ports: Ports) -> tuple[str, ...]:
    """What is given is another program, or else the arguments of the preset's."""
    if not (preset and preset["command"]):
        return tuple(given)
    program, first = preset["command"], given[0] if given else ""
    if os.path.basename(first) == os.path.basename(program[0]):
        program, given = [first, *program[1:]] if "/" in first else program, given[1:]
    elif first and shutil.which(first):
        return tuple(given)
    for_keys = (word for port, key in ports.keys.items() for word in key.arguments(port))
    return (*program, *preset["arguments"], *for_keys, *given)


def check_command(command: Sequence[str]) -> None:
    if not command:
        raise CredError("usage", "this preset has no command of its own", "give one after --")
    check_runnable(command)


def _layout(flags: SandboxFlags, preset: op.PresetReply | None, command: Sequence[str]) -> Layout:
    readable = [*flags.readable, *map(Path, preset["read"] if preset else ())]
    writable = [*flags.writable, *map(Path, preset["write"] if preset else ())]
    _check_paths("read", readable)
    # Under a preset, such a name is how the command is allowed to make that file.
    _check_paths("write", [p for p in writable if not (preset and _may_be_made(p))])
    if preset or flags.hosts:
        _check_paths("hide", flags.hidden)
    if preset:
        readable += _certificates(os.environ)
    layout = Layout(
        folder=_working_directory(flags),
        program=shutil.which(command[0]) if command else None,
        readable=readable,
        writable=writable,
        hidden=flags.hidden,
        own_home=Path(preset["home"]) if preset else None,
        has_own_network=bool(preset or flags.hosts),
    )
    git = GitConfig(TrustedPrograms(layout).find("git"), layout.folder)
    return replace(layout, git=git, repository=Repository.around(layout.folder, git))


def _working_directory(flags: SandboxFlags) -> Path:
    try:
        return Path.cwd()
    except OSError:
        if flags.has_sandbox:
            raise CredError("usage", "the working directory is gone", "change to another") from None
        return Path("/")


def _may_be_made(path: Path) -> bool:
    return path.name in run_unasked.CAN_BE_OPENED and path.parent.is_dir()


def _check_paths(verb: str, paths: Sequence[Path]) -> None:
    for path in paths:
        if not os.path.exists(path):
            message = f"the path to {verb}, {path}, does not exist"
            raise CredError("usage", message, "correct it, in the flag or in the preset")


def _certificates(env: Mapping[str, str]) -> Iterator[Path]:
    for name in CERTIFICATE_VARIABLES:
        paths = filter(os.path.isabs, env.get(name, "").split(os.pathsep))
        yield from map(Path, filter(os.path.exists, paths))
