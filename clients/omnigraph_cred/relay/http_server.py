"""Listening for callers, with a bound on their number and a graceful shutdown."""

from __future__ import annotations

import contextlib
import errno
import socket
import ssl
from collections.abc import Callable

import trio

from omnigraph_cred.relay import logs
from omnigraph_cred.relay.connection import LOST, CallerConnection, patrol
from omnigraph_cred.relay.exchange import Aborted, ContractVersion, Handler, converse, no_contract
from omnigraph_cred.relay.limits import (
    FEW_CONNECTIONS,
    SharedLimits,
    allow_many_files,
    max_connections,
)
from omnigraph_cred.relay.socket_stream import SocketStream, is_readable
from omnigraph_credd.wire.errors import CredError, describe_bug

GRACE_SECONDS = 30


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise CredError(
            "usage", f"'{address}' is not an address to listen on", "write it like 127.0.0.1:8080"
        )
    return host.strip("[]"), int(port)


def listen(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=socket.SOMAXCONN)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", "") or "invalid host").partition(" (")[0]
        raise CredError(
            "unavailable", f"cannot listen on {address}: {cause}", "choose another address or port"
        ) from None


class HttpServer:
    """A listening socket and its connections. Several processes may serve one socket."""

    def __init__(
        self,
        address: str,
        tls: ssl.SSLContext | None = None,
        *,
        listening: socket.socket | None = None,
        processes: int = 1,
    ) -> None:
        """`listening` is the socket at `address`, if another process has opened it.

        The `processes` that share the socket also share the limit on connections.
        """
        self.socket = listening or listen(address)
        self.socket.setblocking(False)
        self._owns_port = listening is None
        self.has_closed = trio.Event()
        """Set once it accepts no more. If it opened the port, no other process does then either."""
        self.tls = tls
        """For the connections that come from now on."""
        self._max_connections = max_connections(processes)
        self.limits = SharedLimits()
        """Its owner may put others in their place, before it serves."""
        self._connections: set[CallerConnection] = set()
        if self.socket.family == socket.AF_UNIX:
            self.address = "localhost"  # It is what clients of such a socket put into `Host`.
        else:
            host, port = split_address(address)[0], self.socket.getsockname()[1]
            self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self.url = f"{'https' if tls else 'http'}://{self.address}"

    async def serve(
        self, handler: Handler, stop: trio.Event, contract: ContractVersion = no_contract
    ) -> None:
        """Serve until `stop`, then give the callers that are connected time to finish."""
        async with trio.open_nursery() as patrolling:
            patrolling.start_soon(patrol, self._connections)
            async with trio.open_nursery() as talking:

                def talk(connection: CallerConnection) -> None:
                    talking.start_soon(self._talk, connection, handler, contract)

                with self.socket:
                    async with trio.open_nursery() as accepting:
                        accepting.start_soon(self._keep_accepting, talk)
                        await stop.wait()
                        accepting.cancel_scope.cancel()
                    self._accept_the_last(talk)
                self.has_closed.set()
                for connection in self._connections:
                    connection.part()
                talking.cancel_scope.deadline = trio.current_time() + GRACE_SECONDS
            patrolling.cancel_scope.cancel()

    async def _keep_accepting(self, talk: Callable[[CallerConnection], None]) -> None:
        while True:
            await trio.lowlevel.wait_readable(self.socket)
            if len(self._connections) >= self._max_connections:
                await trio.sleep(0.01)  # Another process may have room for it.
                if is_readable(self.socket):
                    self._evict()
                continue
            try:
                talk(self._accept())
            except (BlockingIOError, ConnectionError):
                pass  # Another process took it, or its caller has left.
            except OSError as error:
                if error.errno == errno.EINVAL:
                    return  # The process that opened the port has closed it.
                self._evict()  # We are out of descriptors.
                await trio.sleep(0.05)

    def _accept_the_last(self, talk: Callable[[CallerConnection], None]) -> None:
        # Closing the socket would reset those that the kernel has accepted for us.
        with contextlib.suppress(OSError):
            for _ in range(socket.SOMAXCONN):
                talk(self._accept())
        if self._owns_port:
            # Unlike `close`, this ends the listening in every process. Only Linux allows it.
            with contextlib.suppress(OSError):
                self.socket.shutdown(socket.SHUT_RD)

    def _accept(self) -> CallerConnection:
        accepted, address = self.socket.accept()
        stream: trio.abc.Stream = SocketStream(accepted)
        if self.tls:
            stream = trio.SSLStream(stream, self.tls, server_side=True, https_compatible=True)
        connection = CallerConnection(
            stream, accepted, address[0] if isinstance(address, tuple) else ""
        )
        self._connections.add(connection)
        if len(self._connections) > FEW_CONNECTIONS:
            allow_many_files()
        return connection

    def _evict(self) -> None:
        """Idle connections give way, so that holding many open keeps nobody out."""
        idle = [connection for connection in self._connections if connection.is_idle]
        if idle:
            min(idle, key=lambda connection: connection.deadline).scope.cancel()

    async def _talk(
        self, connection: CallerConnection, handler: Handler, contract: ContractVersion
    ) -> None:
        try:
            with connection.scope:
                await converse(connection, handler, contract, self.limits)
        except* (Aborted, *LOST):
            pass
        except* Exception as errors:
            logs.write("error", message=describe_bug(errors))
        finally:
            self._connections.discard(connection)
            await connection.aclose()
