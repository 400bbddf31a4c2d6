"""The side that faces the server: kept-alive connections, and answers streamed with back-pressure.

A read is sent again, once, if a kept connection turns out to have been closed. A write is sent
again only with an actor's earlier token, after a 401 has shown that it did not run.
"""

from __future__ import annotations

import errno
import os
import ssl
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from urllib.parse import urlsplit

import trio

from omnigraph_cred import _resending, _tls
from omnigraph_cred._credential import NO_CREDENTIAL, Credential
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import hops, writer
from omnigraph_cred.relay.cleaning import Cleaner
from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.contract import UpstreamContract
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.exchange import Aborted, Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.outbound import HOP_BY_HOP, Outbound, without
from omnigraph_cred.relay.pool import ConnectionPool, UpstreamConnection
from omnigraph_cred.relay.reader import Malformed, ResponseHead
from omnigraph_cred.relay.route import CONNECT_SECONDS, NetworkRoute, closed_on_failure
from omnigraph_credd.conventions import finished_files
from omnigraph_credd.wire.errors import CredError

_HEALTH_CHECK = "/healthz"
MAX_FETCHED = 8 << 20

_FAILURES = (Malformed, *LOST)
_NO_ANSWER = "the upstream closed the connection without an answer"


class AnswerTooLarge(Refusal):
    def __init__(self, limit: int) -> None:
        super().__init__(502, f"the upstream's answer is too large: over {limit >> 20} MiB")


def _with_outcome(refusal: Refusal, request: Outbound) -> Refusal:
    """A refusal has to say whether the request may have run."""
    refusal.forwarded, refusal.was_write = request.was_sent, request.is_write
    return refusal


class Upstream:
    def __init__(
        self,
        root: str,
        credentials: CredentialCache,
        own_url: str,
        *,
        route: NetworkRoute | None = None,
        token_header: bytes = b"authorization",
    ) -> None:
        """`own_url` is one that the credential is for. `root` may lie above that.

        Without a `route`, it is reached directly.
        """
        self.root = root
        self.contract = UpstreamContract(self._probe)
        self._own_url = own_url
        parts = urlsplit(root)
        self._origin = f"{parts.scheme}://{parts.netloc}"
        self._authority = parts.netloc.encode()
        self._is_tls = parts.scheme == "https"
        port = parts.port or (443 if self._is_tls else 80)
        self._route = route or NetworkRoute(parts.hostname or "", port)
        self._token_header = token_header
        self._credentials = credentials
        self.pool = ConnectionPool()
        """Its owner runs its `patrol`."""
        self._tls: tuple[object, ssl.SSLContext] | None = None

    async def forward(
        self, exchange: Exchange, request: Outbound, extra: Sequence[Header] = ()
    ) -> None:
        """Send `request` and stream its answer back, adding `extra` where it lacks them."""
        try:
            connection, response = await self._open(request)
        except Refusal as refusal:
            raise _with_outcome(refusal, request) from None
        try:
            await self._pass_back(exchange, request, connection, response, extra)
        finally:
            self.pool.put_back(connection)

    async def forward_streaming(self, exchange: Exchange, request: Outbound) -> None:
        """As `forward`, but the caller's body goes up as it arrives, and so is never sent again."""
        if not (exchange.declared_size or exchange.is_chunked):
            return await self.forward(exchange, request)
        credential = await self._credentials.get(request.base)
        size = exchange.declared_size
        framing = (b"content-length", b"%d" % size) if size else writer.CHUNKED
        head, cleaner = self._head(request, credential, [framing])
        connection = self.pool.take(_tls.identity(credential)) or await self._connect(credential)
        exchange.is_streaming = request.was_sent = True
        is_all_sent = False

        async def send_body() -> None:
            nonlocal is_all_sent
            while piece := await exchange.next_piece():
                if not await connection.send(piece if size else writer.chunk(piece)):
                    return
            is_all_sent = bool(size) or await connection.send(writer.LAST_CHUNK)

        async def pass_answer_back() -> None:
            try:
                response = await connection.response(request.method, cleaner)
            except Refusal as refusal:
                raise _with_outcome(refusal, request) from None
            except _FAILURES:
                raise _with_outcome(Refusal(502, _NO_ANSWER), request) from None
            self.contract.observe(response.headers, is_health_check=False)
            await self._pass_back(exchange, request, connection, response)

        try:
            await connection.send(head)
            await exchange.expect_body()
            await both_ways(send_body, pass_answer_back)
        finally:
            if is_all_sent:
                self.pool.put_back(connection)
            else:
                connection.close()

    async def _pass_back(
        self,
        exchange: Exchange,
        request: Outbound,
        connection: UpstreamConnection,
        response: ResponseHead,
        extra: Sequence[Header] = (),
    ) -> None:
        if response.status == 401 and request.caller.lent_token:
            # Passed on, it would send the person to sign in again, which cannot help.
            raise Refusal(
                502,
                f"the upstream does not know the token that --actor-tokens has for "
                f"'{request.caller.actor}'; give it the same list, and restart it",
            )
        headers = without(response.headers, HOP_BY_HOP)
        if extra:
            headers += [header for header in extra if header[0] not in dict(response.headers)]
        headers.append(hops.via(response.version))
        exchange.start(response.status, response.reason, headers)
        is_first = True  # The head does not wait for a body that is slow to begin.
        while not exchange.is_answered:
            try:
                piece = await connection.next_piece(wait=not is_first)
            except (Refusal, *_FAILURES):
                raise Aborted from None
            await exchange.send(piece, is_end=connection.is_answered)
            is_first = False

    async def forward_public(self, exchange: Exchange, path: str) -> None:
        """For a route that needs no token. It goes without ours."""
        exchange.refuse_a_body()
        headers = exchange.headers_to_forward()
        await self.forward(
            exchange, Outbound(exchange.method, self.root, path, headers, anonymous=True)
        )

    async def fetch(self, request: Outbound, limit: int = MAX_FETCHED) -> tuple[int, bytes]:
        """The status and whole body of an answer of at most `limit` bytes."""
        return await self._read_whole(*await self._open(request), limit)

    async def _probe(self) -> None:
        request = Outbound("HEAD", self.root, _HEALTH_CHECK, anonymous=True)
        # Without TLS, a request with no token needs nothing from the daemon.
        credential = await self._credentials.get(self._own_url) if self._is_tls else NO_CREDENTIAL
        await self._read_whole(*await self._ask(request, credential))

    async def _read_whole(
        self, connection: UpstreamConnection, response: ResponseHead, limit: int = MAX_FETCHED
    ) -> tuple[int, bytes]:
        body = bytearray()
        try:
            while len(body) <= limit:
                if connection.is_answered:
                    return response.status, bytes(body)
                body += await connection.next_piece(wait=True)
        except _FAILURES:
            raise Refusal(502, "the upstream's answer is broken") from None
        finally:
            self.pool.put_back(connection)
        raise AnswerTooLarge(limit)

    async def _open(self, request: Outbound) -> tuple[UpstreamConnection, ResponseHead]:
        credential = await self._credentials.get(
            self._own_url if request.anonymous else request.base
        )
        connection, response = await self._ask(request, credential)
        for earlier in request.caller.earlier_tokens:
            if response.status != 401:
                break
            connection.close()
            request.caller = replace(request.caller, lent_token=earlier)
            connection, response = await self._ask(request, credential)
        if not (
            request.carries_credential and _resending.wants_refresh(response.status, credential)
        ):
            return connection, response
        try:
            fresh = await self._credentials.after_401(
                request.base, credential, can_repeat=not request.is_write
            )
        except BaseException:
            connection.close()
            raise
        if fresh is None:
            return connection, response
        connection.close()
        return await self._ask(request, fresh)

    def _head(
        self, request: Outbound, credential: Credential, framing: Sequence[Header]
    ) -> tuple[bytes, Cleaner]:
        """The one place where a token goes into a request, and so where its cleaner is made."""
        target = request.base.removeprefix(self._origin) + request.rest or "/"
        token = self._token_for(request, credential, self._origin + target.partition("?")[0])
        added = None if token == request.caller.own_token else token
        cleaner = Cleaner(added, has_certificate=credential.cert is not None)
        headers = [(b"host", self._authority), *cleaner.request_headers(request.headers), *framing]
        if token:
            scheme = "Bearer " if self._token_header == b"authorization" else ""
            headers.append((self._token_header, f"{scheme}{token}".encode("latin-1")))
        if self._route.proxy and not self._is_tls:
            target, headers = self._origin + target, headers + self._route.proxy_headers
        return writer.request_head(request.method, target, headers), cleaner

    def _token_for(self, request: Outbound, credential: Credential, url: str) -> str | None:
        if request.carries_credential:
            token, belongs_to = credential.token, credential.endpoint
        else:
            token, belongs_to = request.caller.lent_token or request.caller.own_token, self.root
        if not token:
            return None
        try:
            return _resending.disclosed(token, belongs_to, url)
        except CredError:
            # The error names the upstream's URLs, which are not for a gate's callers to learn.
            message = "the upstream's credential is not for that path; check the server's URL"
            raise Refusal(502, message) from None

    async def _ask(
        self, request: Outbound, credential: Credential
    ) -> tuple[UpstreamConnection, ResponseHead]:
        has_body = request.body or request.method in ("POST", "PUT")
        framing = [(b"content-length", b"%d" % len(request.body))] if has_body else []
        head, cleaner = self._head(request, credential, framing)
        kept = self.pool.take(_tls.identity(credential))
        while True:
            connection = kept or await self._connect(credential)
            request.was_sent = True
            try:
                await connection.send(head + request.body)
                response = await connection.response(request.method, cleaner)
            except BaseException as error:
                connection.close()
                if not isinstance(error, _FAILURES):
                    raise
                if kept is None or request.is_write:
                    raise Refusal(502, _NO_ANSWER) from None
                kept = None
            else:
                is_health_check = request.rest == _HEALTH_CHECK
                self.contract.observe(response.headers, is_health_check=is_health_check)
                return connection, response

    async def _connect(self, credential: Credential) -> UpstreamConnection:
        identity = _tls.identity(credential)
        try:
            with trio.fail_after(CONNECT_SECONDS):
                if self._is_tls and (self._tls is None or self._tls[0] != identity):
                    self._tls = (
                        identity,
                        await trio.to_thread.run_sync(_lasting_context, self.root, credential),
                    )
                tls = self._tls
                stream, plain = await self._route.open(tunnel=self._is_tls)
                if tls is None:
                    return self.pool.add(UpstreamConnection(stream, plain, identity))
                secure = trio.SSLStream(
                    stream, tls[1], server_hostname=self._route.host, https_compatible=True
                )
                with closed_on_failure(plain):
                    await secure.do_handshake()
                return self.pool.add(UpstreamConnection(secure, plain, identity))
        except (trio.TooSlowError, CredError, *LOST) as error:
            if _is_out_of_files(error):
                message = "too many files are open here to connect to the upstream"
                raise Refusal(503, message, ("retry-after", "1")) from None
            is_tls = isinstance(error, CredError) or isinstance(error.__cause__, ssl.SSLError)
            raise Refusal(
                502, "TLS with the upstream failed" if is_tls else "the upstream cannot be reached"
            ) from None


def _lasting_context(root: str, credential: Credential) -> ssl.SSLContext:
    """Blocks. It is kept for good, so it must not be made of half a file of authorities."""
    if credential.ca_file and os.path.isfile(credential.ca_file):
        finished_files.text_of(credential.ca_file)
    return _tls.context_for(root, credential)


def _is_out_of_files(error: BaseException | None) -> bool:
    """trio gives the failure of each address that it has tried as the cause of its own error."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_out_of_files, error.exceptions))
    if not isinstance(error, OSError):
        return False
    return error.errno in (errno.EMFILE, errno.ENFILE) or _is_out_of_files(error.__cause__)


async def both_ways(up: Callable[[], Awaitable[None]], down: Callable[[], Awaitable[None]]) -> None:
    """Ends when `down` does, or when either fails. That failure is raised as it is, in no group."""
    failures: list[Exception] = []

    async def run(work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except Exception as failure:
            failures.append(failure)
        if failures or work is down:
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run, up)
        nursery.start_soon(run, down)
    if failures:
        raise failures[0]
