"""Listening for callers, with a bound on their number and a graceful shutdown."""

from __future__ import annotations

import socket
import ssl

import h11
import trio

from omnigraph_cred.relay import logs
from omnigraph_cred.relay.exchange import (
    LOST,
    Aborted,
    Connection,
    ContractVersion,
    Handler,
    no_contract,
    patrol,
)
from omnigraph_credd.wire.errors import CredError, describe_bug

GRACE_SECONDS = 30
_MAX_CONNECTIONS = 4096


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise CredError(
            "usage", f"'{address}' is not an address to listen on", "write it like 127.0.0.1:8080"
        )
    return host.strip("[]"), int(port)


class Front:
    """A listening socket and its connections."""

    def __init__(self, address: str, tls: ssl.SSLContext | None = None) -> None:
        host, port = split_address(address)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._socket = socket.create_server(
                (host, port), family=family, backlog=socket.SOMAXCONN
            )
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", "") or "invalid host").partition(" (")[0]
            raise CredError(
                "unavailable",
                f"cannot listen on {address}: {cause}",
                "choose another address or port",
            ) from None
        self._tls = tls
        self._connections: set[Connection] = set()
        self.port: int = self._socket.getsockname()[1]
        self.url = (
            f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{self.port}"
        )

    async def serve(
        self, handler: Handler, stop: trio.Event, contract: ContractVersion = no_contract
    ) -> None:
        """Serve until `stop`, then give running requests time to finish."""
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(self._socket))
        async with trio.open_nursery() as patrolling:
            patrolling.start_soon(patrol, self._connections)
            async with trio.open_nursery() as talking:
                async with listener, trio.open_nursery() as accepting:
                    accepting.start_soon(self._accept, listener, talking, handler, contract)
                    await stop.wait()
                    accepting.cancel_scope.cancel()
                for connection in self._connections:
                    connection.reusable = False
                    if connection.is_idle:
                        connection.scope.cancel()
                talking.cancel_scope.deadline = trio.current_time() + GRACE_SECONDS
            patrolling.cancel_scope.cancel()

    async def _accept(
        self,
        listener: trio.SocketListener,
        talking: trio.Nursery,
        handler: Handler,
        contract: ContractVersion,
    ) -> None:
        while True:
            if len(self._connections) >= _MAX_CONNECTIONS:
                self._evict()
                await trio.sleep(0.01)
                continue
            try:
                plain = await listener.accept()
            except OSError:  # Out of descriptors.
                self._evict()
                await trio.sleep(0.05)
                continue
            stream: trio.abc.Stream = plain
            if self._tls:
                stream = trio.SSLStream(plain, self._tls, server_side=True, https_compatible=True)
            connection = Connection(stream, plain.socket.fileno(), contract)
            self._connections.add(connection)
            talking.start_soon(self._talk, handler, connection)

    def _evict(self) -> None:
        """Idle connections give way, so that holding many open keeps nobody out."""
        idle = [connection for connection in self._connections if connection.is_idle]
        if idle:
            min(idle, key=lambda connection: connection.deadline).scope.cancel()

    async def _talk(self, handler: Handler, connection: Connection) -> None:
        try:
            with connection.scope:
                await connection.converse(handler)
        except* (Aborted, h11.ProtocolError, *LOST):
            pass
        except* Exception as errors:
            logs.write("error", message=describe_bug(errors))
        finally:
            self._connections.discard(connection)
            await trio.aclose_forcefully(connection.stream)
