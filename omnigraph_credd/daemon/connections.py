"""Accepts connections, checks who is there, and answers each one's frames in order.

Only a lease's holder can have a slow request answered later, so that it needs one connection.
"""

from __future__ import annotations

import contextlib
import logging
import os
import socket

import msgpack  # noqa: F401 (`frames` would load it later, when no descriptor may be left)
import trio

from omnigraph_credd.daemon.call import Session
from omnigraph_credd.daemon.dispatch import answer, failure
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.host.caller import Peer
from omnigraph_credd.wire import address, frames
from omnigraph_credd.wire.errors import CredError, describe_bug

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
FRAME_SECONDS = 10
_CHUNK = 65536
_ACCEPT_RETRY_SECONDS = 0.2
_MAY_BE_OVERTAKEN = ("lease_wait", "lease_credential")


class Connections:
    def __init__(self, services: Services, nursery: trio.Nursery) -> None:
        self._services = services
        self._nursery = nursery
        self._open = 0

    async def accept(self, listener: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, _ = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                await trio.sleep(_ACCEPT_RETRY_SECONDS)
                continue
            sock.setblocking(False)
            peer = self._admit(sock)
            if peer:
                self._open += 1
                self._nursery.start_soon(self._serve, sock, peer)
            else:
                sock.close()

    def _admit(self, sock: socket.socket) -> Peer | None:
        try:
            pid, uid = address.peer_of(sock)
        except OSError:
            return None
        if uid != os.geteuid():
            self._services.audit.write(Peer.of(pid), "connect", "untrusted", {"uid": str(uid)})
            return None
        if self._open >= MAX_CONNECTIONS:
            message = "the daemon is at its limit of 1,024 connections"
            _send_last_error(
                sock, CredError("unavailable", message, "close idle clients, then try again")
            )
            return None
        return Peer.of(pid)

    async def _serve(self, sock: socket.socket, peer: Peer) -> None:
        session = Session(sock, peer)
        try:
            with sock, session.cleanup:
                try:
                    await self._answer_each(session)
                except CredError as error:
                    # After a broken frame there is no telling where the next one starts.
                    _send_last_error(sock, error)
        except (OSError, trio.TooSlowError):
            pass
        except Exception as error:
            log.error("a connection failed: %s", describe_bug(error))
        finally:
            self._open -= 1

    async def _answer_each(self, session: Session) -> None:
        incoming, decoder = trio.socket.from_stdlib_socket(session.socket), frames.Decoder()
        while True:
            message = await _next_frame(incoming, decoder)
            if message is None or self._services.stopping.is_set():
                return
            if session.lease and _may_be_overtaken(message):
                self._nursery.start_soon(self._reply_later, session, message)
            else:
                await self._reply(session, message)

    async def _reply_later(self, session: Session, message: frames.Unpacked) -> None:
        try:
            await self._reply(session, message)
        except Exception:
            # The client has left, or has got only a part of the reply.
            with contextlib.suppress(OSError):
                session.socket.shutdown(socket.SHUT_RDWR)

    async def _reply(self, session: Session, message: frames.Unpacked) -> None:
        self._services.requests_running += 1
        try:
            reply = await self._answer(session, message)
            if session.lease:
                await _send_in_turn(session, reply)
            else:
                await _send(session.socket, reply)
        finally:
            self._services.requests_running -= 1

    async def _answer(self, session: Session, message: frames.Unpacked) -> bytes:
        try:
            return await answer(self._services, session, message)
        except trio.Cancelled:
            # With no word at all, the client would start a new daemon and ask that one.
            stopped = CredError("unavailable", "the daemon was stopped", "try again")
            _send_last_error(session.socket, stopped, message.get("id"))
            raise


def _may_be_overtaken(message: frames.Unpacked) -> bool:
    return message.get("out_of_order") is True and message.get("op") in _MAY_BE_OVERTAKEN


async def _next_frame(
    sock: trio.socket.SocketType, decoder: frames.Decoder
) -> frames.Unpacked | None:
    """None once the client has closed. An idle one may wait for ever, but not within a frame."""
    if decoder.in_frame:
        # A client may have sent many requests at once. Others get their turn in between.
        await trio.lowlevel.checkpoint()
    elif not await _receive(sock, decoder):
        return None
    message = decoder.next_frame()
    if message is not None:
        return message
    with trio.move_on_after(FRAME_SECONDS):
        while message is None:
            if not await _receive(sock, decoder):
                return None
            message = decoder.next_frame()
        return message
    raise CredError(
        "bad_request", f"a frame was not finished within {FRAME_SECONDS} s", "send it whole"
    )


async def _receive(sock: trio.socket.SocketType, decoder: frames.Decoder) -> bool:
    """False at the end of the stream."""
    data = await sock.recv(_CHUNK)
    decoder.feed(data)
    return bool(data)


async def _send_in_turn(session: Session, reply: bytes) -> None:
    """A lease's replies come from several tasks. `acquire` would yield even if nobody sends."""
    try:
        session.sending.acquire_nowait()
    except trio.WouldBlock:
        await session.sending.acquire()
    try:
        await _send(session.socket, reply)
    finally:
        session.sending.release()


async def _send(sock: socket.socket, data: bytes) -> None:
    """A client that reads nothing for FRAME_SECONDS is dropped."""
    rest = memoryview(data)
    while True:
        with contextlib.suppress(BlockingIOError):
            rest = rest[sock.send(rest) :]
        if not rest:
            return
        with trio.fail_after(FRAME_SECONDS):
            await trio.lowlevel.wait_writable(sock)


def _send_last_error(sock: socket.socket, error: CredError, request_id: object = None) -> None:
    """A last, short reply. It is dropped if it cannot be sent at once."""
    with contextlib.suppress(OSError):
        sock.send(frames.encode_reply(failure(request_id, error)))
