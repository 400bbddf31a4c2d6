"""One request of a caller's, and the means to answer it."""

from __future__ import annotations

import contextlib
import json
import math
import socket
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from http import HTTPStatus

import trio

from omnigraph_cred.omnigraph_api import contracts
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import hops, writer
from omnigraph_cred.relay.connection import PATROL_SECONDS, STALL_SECONDS, CallerConnection
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.limits import FREE_BODY, BodySize, EndTurn, SharedLimits, size_class
from omnigraph_cred.relay.notes import RequestNotes
from omnigraph_cred.relay.outbound import NOT_FORWARDED, without
from omnigraph_cred.relay.reader import Malformed, RequestHead, has_body

# A body may take STALL_SECONDS, plus what its size would take at this rate.
_MIN_BYTES_A_SECOND = 16384
_MAX_INNER_ANSWER = 8 << 20
REQUEST_ID = b"x-request-id"
_NOT_WITH_OUR_ID = NOT_FORWARDED | {REQUEST_ID}
_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}

ContractVersion = Callable[[], str | None]
"""Tells the upstream's contract. Our own answers must name it, or clients distrust them."""


def no_contract() -> None:
    return None


class Aborted(Exception):
    """The answer cannot be completed, so the caller must see the connection break."""


def _too_large(limit: int) -> Refusal:
    return Refusal(413, f"the body is over the limit of {limit >> 20} MiB")


class Exchange:
    def __init__(
        self,
        connection: CallerConnection,
        request: RequestHead,
        contract: ContractVersion,
        limits: SharedLimits,
    ) -> None:
        self.limits = limits
        self._connection = connection
        self._reader = connection.reader
        self._request = request
        self._contract = contract
        self.method = request.method.decode()
        self.target, self.headers = hops.in_origin_form(request.target, request.headers)
        self.declared_size = request.size
        """The size of the body, unless it comes in chunks."""
        self.is_chunked = request.is_chunked
        self.token = self._bearer_token()
        self.status = 0
        self.is_streaming = False
        """Whether the body is being passed on piece by piece, at the upstream's own pace."""
        self.is_last = not request.keeps_alive
        self.is_answered = False
        self.reword: Callable[[int, dict[str, object]], tuple[int, object]] | None = None
        """Gives a refusal's status and body the form of another protocol."""
        self.notes = RequestNotes()
        self.finish_headers: Callable[[Exchange, list[Header]], list[Header]] | None = None
        """Has the last word on the headers of the answer, whoever gives it."""
        self.on_piece: Callable[[bytes], None] | None = None
        """Is shown each piece of the body as that is read, and an empty one at its end."""
        self._body_due = math.inf
        """It is set when the reading of the body begins."""
        self._end_turn: EndTurn | None = None
        self._waited = 0.0
        """The seconds that it has waited for its turn."""
        self._unsent = b""
        self._sends_chunks = False

    def values(self, name: bytes) -> list[bytes]:
        return [value for key, value in self.headers if key == name]

    @property
    def is_tls(self) -> bool:
        return isinstance(self._connection.stream, trio.SSLStream)

    @property
    def peer(self) -> str:
        """The address that the connection comes from."""
        return self._connection.peer

    @property
    def target_as_sent(self) -> str:
        """To a proxy that is a whole URL, or a host and a port."""
        return self._request.target.decode()

    def take_over(self) -> tuple[socket.socket, bytes]:
        """For a tunnel: the caller's plain socket, and what it has sent after this request."""
        self.is_answered = self.is_last = True
        return self._connection.socket.dup(), self._reader.take_unread()

    def check_headers(self) -> None:
        """Refuse those that the next hop might read otherwise than we do."""
        authorizations = 0
        for name, value in self.headers:
            if name == b"host" and not hops.is_host(value):
                raise Refusal(400, "the Host header is not a host and port")
            if name == b"content-encoding" and value.lower() != b"identity":
                raise Refusal(400, "the body must not be encoded")
            authorizations += name == b"authorization"
        if authorizations > 1:
            raise Refusal(400, "there are two Authorization headers")

    def _bearer_token(self) -> str | None:
        for value in self.values(b"authorization"):
            scheme, _, token = value.decode("latin-1").partition(" ")
            if scheme.lower() == "bearer":
                return token.strip(" ") or None
        return None

    def has_whole_body(self, limit: int) -> bool:
        """Whether a body of at most `limit` bytes has already arrived, with the head."""
        size = self.declared_size
        return size is not None and size <= min(limit, self._reader.unread)

    def has_at_most(self, limit: int) -> bool:
        """Whether its head says that its body has no more than `limit` bytes."""
        return not self.is_chunked and (self.declared_size or 0) <= limit

    def has_body_to_come(self, limit: int) -> bool:
        """Whether none of its body has been read, and at most `limit` bytes will come unasked."""
        is_unread = self._body_due == math.inf
        return self.has_at_most(limit) and is_unread and not self._waits_to_be_asked()

    def headers_to_forward(self) -> list[Header]:
        via = hops.via(self._request.version)
        if not self.notes.id:
            return [*without(self.headers, NOT_FORWARDED), via]
        return [*without(self.headers, _NOT_WITH_OUR_ID), via, (REQUEST_ID, self.notes.id)]

    def refuse_a_body(self) -> None:
        if self._reader.piece() != b"":
            raise Refusal(400, "this route takes no body")

    async def body(self, limit: int) -> bytes:
        """Unless it is small, it takes one of its actor's turns, until the exchange ends."""
        size = self.declared_size or 0
        if size > limit:
            raise _too_large(limit)
        if size > FREE_BODY:
            await self.take_turn(size_class(size))
        body = bytearray()
        await self.expect_body()
        while piece := await self.next_piece():
            body += piece
            if len(body) > limit:
                raise _too_large(limit)
            if len(body) > FREE_BODY and not self._end_turn:
                # It comes in chunks, and so may grow to its limit.
                await self.take_turn(size_class(limit))
                self._body_due += self._waited
        if self._waited > 2 * PATROL_SECONDS:
            await self._connection.end_if_left()
        return bytes(body)

    async def take_turn(self, size: BodySize) -> None:
        if not self._end_turn:
            asked_at = trio.current_time()
            self._end_turn = await self.limits.turns.take(self.notes.actor, size)
            self._waited = trio.current_time() - asked_at

    def end_turn(self) -> None:
        end, self._end_turn = self._end_turn, None
        if end:
            end()

    async def discard_body(self, limit: int) -> None:
        """Before a refusal. Many callers read no answer until they have sent all of their body."""
        if self._waits_to_be_asked() or (self.declared_size or 0) > limit:
            return
        await self.expect_body()
        while limit >= 0 and (piece := await self.next_piece()):
            limit -= len(piece)

    async def expect_body(self) -> None:
        """Call this once before `next_piece`."""
        if self._waits_to_be_asked():
            await self._connection.send(writer.CONTINUE)
        self._body_due = trio.current_time() + STALL_SECONDS

    def _waits_to_be_asked(self) -> bool:
        is_waiting = self._reader.is_in_body and not self._reader.unread
        if not is_waiting or self._request.version != b"1.1":
            return False
        return b"100-continue" in b",".join(self.values(b"expect")).lower()

    async def next_piece(self) -> bytes:
        """Of the body. Empty at its end."""
        while (piece := self._reader.piece()) is None:
            now = trio.current_time()
            overall = math.inf if self.is_streaming else self._body_due
            await self._connection.receive(min(overall, now + STALL_SECONDS))
        self._body_due += len(piece) / _MIN_BYTES_A_SECOND
        if self.on_piece:
            self.on_piece(piece)
        return piece

    def start(self, status: int, reason: bytes, headers: list[Header]) -> None:
        """The head of the answer, which goes out with the first `send`."""
        self.status = status
        if self.finish_headers:
            headers = self.finish_headers(self, headers)
        names = [name for name, _ in headers]
        if b"date" not in names:
            headers.append(hops.date())
        has_no_length = b"content-length" not in names and has_body(self.method, status)
        self._sends_chunks = has_no_length and self._request.version == b"1.1"
        if self._sends_chunks:
            headers.append(writer.CHUNKED)
        # HTTP/1.0 has no chunks. Its every request is its last, and the closing ends the body.
        self._connection.mark_unfinished(has_no_length and not self._sends_chunks)
        self.is_last = self.is_last or self._connection.is_parting or not self._skip_body()
        if self.is_last:
            headers.append((b"connection", b"close"))
        self._unsent = writer.response_head(status, reason, headers)

    def _skip_body(self) -> bool:
        """Whether another request can follow: what is left of this one must be at hand to skip."""
        # The rest of a body that is still being passed on must not be skipped.
        if self._reader.is_in_body and not self.is_streaming:
            with contextlib.suppress(Malformed):
                while self._reader.piece():
                    pass
        return not self._reader.is_in_body

    async def send(self, piece: bytes, *, is_end: bool) -> None:
        """A piece of the answer's body."""
        self.notes.keep(piece)
        if self._sends_chunks:
            piece = writer.chunk(piece) + (writer.LAST_CHUNK if is_end else b"")
        data, self._unsent = self._unsent + piece, b""
        await self._connection.send(data)
        self.is_answered = is_end
        if is_end:
            self._connection.mark_unfinished(False)

    async def reply(
        self, status: int, body: bytes, media: str, headers: Iterable[tuple[str, str]] = ()
    ) -> None:
        pairs = [("content-type", media), ("content-length", str(len(body))), *headers]
        version = self._contract()
        if version:
            pairs.append((contracts.HEADER, version))
        reason = _REASONS.get(status, b"")
        self.start(status, reason, [(name.encode(), value.encode()) for name, value in pairs])
        await self.send(body if has_body(self.method, status) else b"", is_end=True)

    async def reply_json(
        self, status: int, value: object, headers: Iterable[tuple[str, str]] = ()
    ) -> None:
        await self.reply(
            status, json.dumps(value, separators=(",", ":")).encode(), "application/json", headers
        )

    async def refuse(self, refusal: Refusal) -> None:
        has_begun_to_send = self.status and not self._unsent
        if has_begun_to_send:
            raise Aborted
        body = contracts.error_shape(self._contract()).body(refusal)
        answer = self.reword(refusal.status, body) if self.reword else (refusal.status, body)
        await self.reply_json(*answer, refusal.headers)


class InnerExchange(Exchange):
    """A request that came inside another, from the same caller. Its answer is kept, not sent."""

    def __init__(self, outer: Exchange, method: str, target: bytes, body: bytes) -> None:
        # The outer request's contract says nothing of how the upstream will read the inner one.
        headers = [header for header in outer.headers if header[0] != contracts.HEADER.encode()]
        head = replace(
            outer._request,
            method=method.encode(),
            target=target,
            headers=headers,
            size=len(body),
            is_chunked=False,
        )
        super().__init__(outer._connection, head, outer._contract, outer.limits)
        self.notes = outer.notes
        self._body = body
        self.answer = bytearray()

    def has_whole_body(self, limit: int) -> bool:
        return len(self._body) <= limit

    def refuse_a_body(self) -> None:
        """It has one only if its route takes one."""

    async def body(self, limit: int) -> bytes:
        if len(self._body) > limit:
            raise _too_large(limit)
        return self._body

    async def take_turn(self, size: BodySize) -> None:
        """The outer request has the turn for both."""

    async def discard_body(self, limit: int) -> None:
        """It has all arrived."""

    def start(self, status: int, reason: bytes, headers: list[Header]) -> None:
        self.status = status

    async def send(self, piece: bytes, *, is_end: bool) -> None:
        self.answer += piece
        if len(self.answer) > _MAX_INNER_ANSWER:
            raise Aborted
        self.is_answered = is_end


Handler = Callable[[Exchange], Awaitable[None]]

_UNREADABLE = RequestHead(
    method=b"GET",
    target=b"/",
    version=b"1.1",
    headers=[],
    size=None,
    is_chunked=False,
    keeps_alive=False,
)


async def converse(
    connection: CallerConnection,
    handler: Handler,
    contract: ContractVersion = no_contract,
    limits: SharedLimits | None = None,
) -> None:
    """Has each of the connection's requests answered, until one is the last."""
    limits = limits or SharedLimits()
    while True:
        exchange = None
        try:
            request = await connection.next_request()
            if request is None:
                return None
            exchange = Exchange(connection, request, contract, limits)
            await handler(exchange)
        except Refusal as refusal:
            assert exchange is not None
            await exchange.refuse(refusal)
        except Malformed as malformed:
            exchange = exchange or Exchange(connection, _UNREADABLE, contract, limits)
            exchange.is_last = True
            await exchange.refuse(Refusal(malformed.status, "the request is not valid HTTP/1.1"))
        finally:
            if exchange:
                exchange.end_turn()
        if not exchange.is_answered:
            raise Aborted
        if exchange.is_last:
            return await connection.linger()
