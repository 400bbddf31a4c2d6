"""`leases open`: a lease in the foreground, for a program in a container or on another host."""

from __future__ import annotations

import contextlib
import ipaddress
import os
import re
import socket
import stat
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import trio

from omnigraph_cred import _report
from omnigraph_cred.child.process import catching_signals
from omnigraph_cred.lease.held import HeldLease, LeaseRequest
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.loopback import LoopbackListener
from omnigraph_credd.conventions.system import forbid_tracing
from omnigraph_credd.conventions.variables import LEASE_ID
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.wire.errors import CredError

_UNIX = "unix:"
# Docker takes a value as it stands, quotes and all. So only what a shell needs no quotes for can
# be written for both.
_PLAIN_VALUE = re.compile(r"[\w.,:/@%+=\[\]-]*")
_OUR_LINE = re.compile(rb"OMNIGRAPH_\w+=.*")
_LONGEST_FILE = 65536


def run(
    request: LeaseRequest,
    listen: str,
    url: str | None,
    env_file: Path | None,
    show: Callable[[dict[str, str]], None],
) -> None:
    """Returns when the lease has ended, or a signal has come. `show` prints the variables."""
    forbid_tracing()
    if env_file:
        _check_replaceable(env_file)
    with _listener_at(listen, url) as listener:
        daemon, command = _report.connection_for_person(), ("omnigraph-cred", "leases", "open")
        lease = HeldLease(request, daemon, command, listener=listener, warn=_report.warn)
        trio.run(_hold, lease, env_file, show)
    lease.summary.tell()


async def _hold(
    lease: HeldLease, env_file: Path | None, show: Callable[[dict[str, str]], None]
) -> None:
    async with lease.running():
        if lease.branch:
            await lease.branch.make(_report.remark, _report.warn)
        with catching_signals() as signals, contextlib.ExitStack() as stack:
            if env_file:
                stack.enter_context(_written(env_file, as_env_file(lease.variables())))
            else:
                show(lease.variables())
            _report.remark(f"{lease.announcement} Ctrl-C ends it.")
            _report.finish(None)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_cancel_when_over, lease, nursery.cancel_scope)
                await anext(signals)
                nursery.cancel_scope.cancel()


async def _cancel_when_over(lease: HeldLease, scope: trio.CancelScope) -> None:
    await lease.connection.is_over.wait()
    scope.cancel()


def as_env_file(variables: Mapping[str, str]) -> str:
    """The lease fills in its own branch, so a program can do without a name that is left out."""
    lines = []
    for name, value in sorted(variables.items()):
        if _PLAIN_VALUE.fullmatch(value):
            lines.append(f"{name}={value}\n")
        else:
            _report.warn(f"{name} is left out: a shell and Docker would not read its value alike")
    return "".join(lines)


def _check_replaceable(path: Path) -> None:
    """Only a file that an earlier lease left is written over."""
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        message = f"cannot write {path}: {error.strerror}"
        raise CredError("usage", message, "name a file in a folder that you can write") from None
    if not os.path.lexists(path):
        return
    found = path.lstat()
    if stat.S_ISREG(found.st_mode) and found.st_size <= _LONGEST_FILE:
        text = path.read_bytes()
        is_a_leases = f"{LEASE_ID}=".encode() in text
        if not text or (is_a_leases and all(map(_OUR_LINE.fullmatch, text.splitlines()))):
            return
    raise CredError("usage", f"{path} exists, and no lease wrote it", "name a new file")


@contextlib.contextmanager
def _written(path: Path, text: str) -> Iterator[None]:
    """The file appears whole, with mode 0600, and goes at the end if it is still this lease's."""
    descriptor, draft = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if path.read_bytes() == text.encode():
                path.unlink()


@contextlib.contextmanager
def _listener_at(listen: str, url: str | None) -> Iterator[LoopbackListener]:
    url = None if url is None else _checked_url(url)
    if listen.startswith(_UNIX):
        with _unix_socket(listen.removeprefix(_UNIX)) as listening:
            yield LoopbackListener(http_server=HttpServer(listen, listening=listening), url=url)
        return
    server = HttpServer(listen)
    host, port = server.socket.getsockname()[:2]
    address = ipaddress.ip_address(host)
    if not address.is_loopback:
        _report.warn(
            f"the lease listens beyond loopback, on {server.address}: its token and the graph's "
            "data cross the network unencrypted, so prefer a tunnel such as `ssh -R`"
        )
    if address.is_unspecified and url is None:
        url = f"http://{'[::1]' if address.version == 6 else '127.0.0.1'}:{port}"
        _report.warn(f"it answers only requests for {url}; name another address with --url")
    yield LoopbackListener(http_server=server, url=url)


def _checked_url(url: str) -> str:
    """Returns it in the form that a client's `Host` header has."""
    with contextlib.suppress(CredError):
        canonical = str(read_url(url))
        if re.fullmatch("https?://[^/]+", canonical):
            return canonical
    hint = "write it like http://host.docker.internal:8123"
    raise CredError("usage", "--url is not a scheme, a host and a port alone", hint)


@contextlib.contextmanager
def _unix_socket(path: str) -> Iterator[socket.socket]:
    if not path:
        raise CredError("usage", "--listen names no socket", "write it like unix:/tmp/lease.sock")
    _remove_if_dead(path)
    with socket.socket(socket.AF_UNIX) as listening:
        umask = os.umask(0o177)
        try:
            listening.bind(path)
        except OSError as error:
            message = f"cannot listen on {path}: {error.strerror or error}"
            raise CredError("unavailable", message, "choose another path") from None
        finally:
            os.umask(umask)
        try:
            listening.listen(socket.SOMAXCONN)
            yield listening
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _remove_if_dead(path: str) -> None:
    """A holder that was killed has left its socket."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.lstat(path).st_mode):
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                os.unlink(path)
