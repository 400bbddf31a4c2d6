"""All that listens in a sandbox's own network: the lease, the proxy, and each key's broker.

They are all part of the lease. When it ends, so does whatever is under way.
"""

from __future__ import annotations

import itertools
import socket
from collections.abc import Mapping, Sequence

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.agent.host_proxy import HostProxy
from omnigraph_cred.agent.keys import Broker, ModelKey
from omnigraph_cred.child.environment import WEB_PROXIES
from omnigraph_cred.lease.held import HeldLease
from omnigraph_cred.relay.exchange import Exchange, Handler
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.socket_stream import SocketStream
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.core.hosts import AllowedHosts, Host, HostRule
from omnigraph_credd.wire import op

# This lies below the ports that the kernel hands out, and no common server uses it.
_FIRST_PORT = 29128
_FIRST_UNPRIVILEGED_PORT = 1024
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PAUSE_SECONDS = 0.05


class Ports:
    """Who listens where, in there."""

    def __init__(self, rules: Sequence[HostRule], keys: Sequence[ModelKey]) -> None:
        hosts = (rule.host for rule in rules if not rule.is_for_subdomains)
        own = {host.port or 0: host for host in hosts if host.name in _LOOPBACK}
        self.forwarded = {port: own[port] for port in own if port >= _FIRST_UNPRIVILEGED_PORT}
        """Clients skip a proxy for loopback, so a listed port of ours is at that port in there."""
        self.warnings = [
            f"most programs will not reach {host}; list it with a port, from 1024 up"
            for port, host in own.items()
            if port not in self.forwarded
        ]
        free = (port for port in itertools.count(_FIRST_PORT) if port not in self.forwarded)
        self.proxy = next(free)
        self.keys = dict(zip(free, keys, strict=False))

    def variables(self) -> dict[str, str]:
        variables = dict.fromkeys(WEB_PROXIES, f"http://127.0.0.1:{self.proxy}")
        variables |= dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(_LOOPBACK))
        variables["NODE_USE_ENV_PROXY"] = "1"
        for port, key in self.keys.items():
            variables |= key.variables(port)
        return variables


class ClosedNetwork:
    def __init__(
        self, lease: HeldLease, rules: Sequence[HostRule], ports: Ports, env: Mapping[str, str]
    ) -> None:
        """A `command` source of a key is run with `env`."""
        self._lease = lease
        self._allowed = AllowedHosts(rules)
        self._ports = ports
        self._settings = NetworkSettings(env)
        self._lease_port: int = lease.listener.http_server.socket.getsockname()[1]
        self._brokers = {
            port: Broker(key, Connection(_ignore, env=env, start=False), self._settings)
            for port, key in ports.keys.items()
        }
        self._noted: dict[tuple[Host, str | None], None] = {}

    @property
    def ports(self) -> list[int]:
        return [self._lease_port, self._ports.proxy, *self._ports.keys, *self._ports.forwarded]

    @property
    def refused_hosts(self) -> list[str]:
        return list(dict.fromkeys(host.as_listed for host, reason in self._noted if reason))

    async def serve(self, listeners: Mapping[int, socket.socket]) -> None:
        """Runs until it is cancelled. After the lease's end it only says so."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._lease.serve_on, _server_on(listeners[self._lease_port]))
            async with trio.open_nursery() as leased:
                self._start_serving(listeners, leased)
                await self._lease.connection.is_over.wait()
                leased.cancel_scope.cancel()
            for port in (self._ports.proxy, *self._brokers):
                nursery.start_soon(_server_on(listeners[port]).serve, self._say_ended, trio.Event())

    def _start_serving(self, listeners: Mapping[int, socket.socket], nursery: trio.Nursery) -> None:
        proxy = HostProxy(self._allowed, self._settings, self._note, nursery)
        handlers: dict[int, Handler] = {self._ports.proxy: proxy.answer}
        for port, broker in self._brokers.items():
            handlers[port] = broker.answer
            nursery.start_soon(broker.upstream.pool.patrol)
        for port, handler in handlers.items():
            # A server closes its socket, and another follows this one.
            nursery.start_soon(_server_on(listeners[port].dup()).serve, handler, trio.Event())
        for port, host in self._ports.forwarded.items():
            nursery.start_soon(_forward_each, listeners[port], proxy, host, nursery)

    async def _say_ended(self, _: Exchange) -> None:
        raise await self._lease.connection.refusal_after_end()

    async def _note(self, host: Host, reason: str | None) -> None:
        """Each host gets one line, before the first connection to it."""
        if (host, reason) not in self._noted:
            await self._lease.connection.ask(op.LeaseHost, host=str(host), reason=reason)
            self._noted[host, reason] = None


def _server_on(listener: socket.socket) -> HttpServer:
    return HttpServer(f"127.0.0.1:{listener.getsockname()[1]}", listening=listener)


def _ignore(_warning: str) -> None:
    """The screen is the command's, and the first request for the key has shown these."""


async def _forward_each(
    listener: socket.socket, proxy: HostProxy, host: Host, nursery: trio.Nursery
) -> None:
    with listener:
        listener.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                nursery.start_soon(proxy.forward_port, SocketStream(listener.accept()[0]), host)
            except OSError:
                await trio.sleep(_PAUSE_SECONDS)  # We may be out of descriptors.
