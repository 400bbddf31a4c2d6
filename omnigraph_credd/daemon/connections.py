"""Accepts connections, checks who is there, and answers each one's frames in order.

The sockets are plain non-blocking ones, so that a request costs one pass of the scheduler.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import socket
import time

import trio

from omnigraph_credd.daemon.audit import Peer
from omnigraph_credd.daemon.call import Session
from omnigraph_credd.daemon.dispatch import dispatch, failure
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.wire import address, frames
from omnigraph_credd.wire.errors import CredError, describe_bug

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
FRAME_SECONDS = 10
_CHUNK = 65536
# Waking a sleeping core takes longer than answering. So while a client asks again within
# _BACK_TO_BACK of each answer, the loop keeps turning for _STAY_AWAKE instead of sleeping.
_STAY_AWAKE, _BACK_TO_BACK = 100e-6, 250e-6


class Connections:
    def __init__(self, services: Services, nursery: trio.Nursery) -> None:
        self._services = services
        self._nursery = nursery
        self._open = 0
        self._answering = 0

    async def accept(self, listener: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, _ = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                await trio.sleep(0.2)
                continue
            sock.setblocking(False)
            if peer := self._admit(sock):
                self._open += 1
                self._nursery.start_soon(self._serve, sock, peer)
            else:
                sock.close()

    async def drain(self) -> None:
        while self._answering:
            await trio.sleep(0.01)

    def _admit(self, sock: socket.socket) -> Peer | None:
        with contextlib.suppress(OSError):
            pid, uid = address.peer_of(sock)
            if uid != os.geteuid():
                self._services.audit.write(Peer.of(pid), "connect", "untrusted", {"uid": str(uid)})
            elif self._open < MAX_CONNECTIONS:
                return Peer.of(pid)
            else:
                full = CredError(
                    "unavailable",
                    "the daemon is at its limit of 1,024 connections",
                    "close idle clients, then try again",
                )
                sock.send(frames.encode_reply(failure(None, full)))
        return None

    async def _serve(self, sock: socket.socket, peer: Peer) -> None:
        session = Session(sock, peer)
        try:
            with sock, session.cleanup:
                try:
                    await self._converse(session)
                except CredError as error:
                    # After a broken frame there is no telling where the next one starts.
                    sock.send(frames.encode_reply(failure(None, error)))
        except (OSError, trio.TooSlowError):
            pass
        except Exception as error:
            log.error("a connection failed: %s", describe_bug(error))
        finally:
            self._open -= 1

    async def _converse(self, session: Session) -> None:
        sock, decoder, services = session.socket, frames.Decoder(), self._services
        deadline, answered_at, stay_awake = math.inf, 0.0, 0.0
        while True:
            if decoder.in_frame:
                deadline = min(deadline, trio.current_time() + FRAME_SECONDS)
                await _wait_for_rest(sock, deadline)
            elif time.perf_counter() - answered_at < stay_awake:
                await trio.lowlevel.checkpoint()
            else:
                await trio.lowlevel.wait_readable(sock)
            try:
                data = sock.recv(_CHUNK)
            except BlockingIOError:
                continue
            if not data:
                return
            stay_awake = _STAY_AWAKE if time.perf_counter() - answered_at < _BACK_TO_BACK else 0
            decoder.feed(data)
            while (message := decoder.next_frame()) is not None:
                if services.stopping.is_set():
                    return
                deadline = math.inf
                self._answering += 1
                try:
                    await _send(
                        sock, frames.encode_reply(await dispatch(services, session, message))
                    )
                except trio.Cancelled:
                    # Or the client would start a new daemon, and ask that one.
                    cut = CredError("unavailable", "the daemon was stopped", "try again")
                    with contextlib.suppress(OSError):
                        sock.send(frames.encode_reply(failure(message.get("id"), cut)))
                    raise
                finally:
                    self._answering -= 1
                answered_at = time.perf_counter()


async def _wait_for_rest(sock: socket.socket, deadline: float) -> None:
    with trio.move_on_at(deadline):
        return await trio.lowlevel.wait_readable(sock)
    raise CredError(
        "bad_request", f"a frame was not finished within {FRAME_SECONDS} s", "send it whole"
    )


async def _send(sock: socket.socket, data: bytes) -> None:
    try:
        if (sent := sock.send(data)) == len(data):
            return
    except BlockingIOError:
        sent = 0
    rest = memoryview(data)[sent:]
    while rest:
        with trio.fail_after(FRAME_SECONDS):
            await trio.lowlevel.wait_writable(sock)
        with contextlib.suppress(BlockingIOError):
            rest = rest[sock.send(rest) :]
