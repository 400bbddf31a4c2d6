"""The browser flow: an authorization code, with PKCE."""

from __future__ import annotations

import contextlib
import errno
import hmac
import secrets
import socket
from urllib.parse import parse_qsl, urlencode, urlsplit

import h11
import trio

from omnigraph_credd.methods.oauth.device import page_for_person
from omnigraph_credd.methods.oauth.pkce import Pkce
from omnigraph_credd.methods.oauth.provider import Provider
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError

_REQUEST_SECONDS = 10
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


class BrowserFlow:
    user_code = None
    life = 300.0

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        page = page_for_person(provider.endpoint("authorization_endpoint"))
        self._pkce = Pkce()
        self._state = secrets.token_urlsafe(24)
        self._redirect = _RedirectListener(provider.terms.redirect_uri)
        query = {
            **provider.terms.request_fields(for_browser=True),
            "response_type": "code",
            "client_id": provider.terms.settings.client_id,
            "redirect_uri": self._redirect.uri,
            "state": self._state,
            **self._pkce.challenge,
        }
        self.url = f"{page}{'&' if '?' in page else '?'}{urlencode(query)}"

    async def finish(self, binding: Entry) -> Entry:
        answer = await self._wait_for_browser()
        self._check(answer)
        form = {
            "grant_type": "authorization_code",
            "code": answer.get("code", ""),
            "redirect_uri": self._redirect.uri,
            **self._pkce.answer,
        }
        try:
            if "error" in answer:
                raise OAuthError(answer["error"], answer.get("error_description", ""))
            return await self.provider.redeem(form, binding)
        except OAuthError as refusal:
            raise refusal.as_failure(self.provider.terms) from None

    def close(self) -> None:
        self._redirect.close()

    async def _wait_for_browser(self) -> dict[str, str]:
        with trio.move_on_after(self.life):
            return await self._redirect.wait()
        raise CredError(
            "login_required",
            "the sign-in expired before the browser came back",
            "log in again; if the provider showed an error, check --client-id and --scope, and "
            f"that the client has the redirect address {self.provider.terms.redirect_uri}",
        )

    def _check(self, answer: dict[str, str]) -> None:
        metadata = self.provider.terms.metadata
        # RFC 9207: a provider that says it names itself has to, or this may be a mix-up.
        assumed = (
            None if metadata.authorization_response_iss_parameter_supported else metadata.issuer
        )
        if not hmac.compare_digest(answer.get("state", "").encode(), self._state.encode()):
            wrong = "state"
        elif answer.get("iss", assumed) != metadata.issuer:
            wrong = "issuer"
        else:
            return
        raise CredError(
            "untrusted",
            f"the browser came back with the wrong {wrong}, so this is not the sign-in we began",
            "log in again; nothing was changed",
        )


class _RedirectListener:
    """The loopback address to which a browser comes back (RFC 8252).

    It listens from the start. With no port in `address`, any free one is used.
    """

    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        self._path = parts.path or "/"
        self._sockets: list[socket.socket] = []
        try:
            port = self._listen(parts.hostname or "", parts.port or 0)
        except OSError as error:
            self.close()
            raise CredError(
                "unavailable",
                f"cannot listen at {address}: {str(error.strerror).partition(' (')[0]}",
                "close what uses that port, or register another and give it with --redirect-uri",
            ) from None
        self.uri = address if parts.port else f"http://{parts.netloc}:{port}{parts.path}"

    def _listen(self, host: str, port: int) -> int:
        first = "127.0.0.1" if host == "localhost" else host
        family = socket.AF_INET6 if ":" in first else socket.AF_INET
        self._sockets.append(socket.create_server((first, port), family=family))
        port = int(self._sockets[0].getsockname()[1])
        if host == "localhost":
            # A browser may try either address, and must not hand the code to another program.
            try:
                self._sockets.append(socket.create_server(("::1", port), family=socket.AF_INET6))
            except OSError as error:
                if error.errno not in _NO_IPV6:
                    raise
        return port

    def close(self) -> None:
        for listening in self._sockets:
            listening.close()

    async def wait(self) -> dict[str, str]:
        """The parameters that the browser brings."""
        answers: list[dict[str, str]] = []

        async def serve(stream: trio.SocketStream) -> None:
            async with stream:
                with (
                    contextlib.suppress(h11.ProtocolError, trio.BrokenResourceError),
                    trio.move_on_after(_REQUEST_SECONDS),
                ):
                    await self._serve_browser(stream, answers)
            if answers:
                nursery.cancel_scope.cancel()

        async def accept(listening: socket.socket) -> None:
            async with trio.SocketListener(trio.socket.from_stdlib_socket(listening)) as listener:
                # Browsers open spare connections and ask for icons, so each is served on its own.
                while True:
                    nursery.start_soon(serve, await listener.accept())

        async with trio.open_nursery() as nursery:
            for listening in self._sockets:
                nursery.start_soon(accept, listening)
        return answers[0]

    async def _serve_browser(
        self, stream: trio.SocketStream, answers: list[dict[str, str]]
    ) -> None:
        http = h11.Connection(h11.SERVER)
        while (request := http.next_event()) is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some()))
        if not isinstance(request, h11.Request):
            return
        path, _, query = request.target.decode("latin-1").partition("?")
        status, text = 404, b"Not found.\n"
        if path == self._path and query:
            answers.append(dict(parse_qsl(query)))
            status = 200
            text = b"You can close this tab. The terminal shows how the sign-in went.\n"
        headers = [
            ("content-type", "text/plain; charset=utf-8"),
            ("content-length", str(len(text))),
            ("cache-control", "no-store"),
            ("connection", "close"),
        ]
        for event in (h11.Response(status_code=status, headers=headers), h11.Data(data=text)):
            await stream.send_all(http.send(event) or b"")
