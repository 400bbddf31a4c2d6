"""Authorization code with PKCE (RFC 7636), on a loopback redirect (RFC 8252)."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import hmac
import secrets
import socket
from urllib.parse import parse_qsl, urlencode

import h11
import trio

from omnigraph_credd.methods.oauth.device import page_for_person
from omnigraph_credd.methods.oauth.provider import OAuthError, Provider
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError

_PATH = "/callback"
_REQUEST_SECONDS = 10


class BrowserFlow:
    user_code = None
    life = 300.0

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        page = page_for_person(provider.endpoint("authorization_endpoint"))
        self._verifier = secrets.token_urlsafe(48)
        self._state = secrets.token_urlsafe(24)
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._redirect = f"http://127.0.0.1:{self._socket.getsockname()[1]}{_PATH}"
        challenge = base64.urlsafe_b64encode(hashlib.sha256(self._verifier.encode()).digest())
        query = {
            "response_type": "code",
            "client_id": provider.settings.client_id,
            "redirect_uri": self._redirect,
            "state": self._state,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
            **provider.authorization_fields,
        }
        if "offline_access" in provider.scopes:
            query["prompt"] = "consent"  # OpenID Connect grants offline access only so.
        self.url = f"{page}{'&' if '?' in page else '?'}{urlencode(query)}"

    async def finish(self, binding: Entry) -> Entry:
        answer = await self._wait_for_redirect()
        self._check(answer)
        form = {
            "grant_type": "authorization_code",
            "code": answer.get("code", ""),
            "redirect_uri": self._redirect,
            "code_verifier": self._verifier,
        }
        try:
            if "error" in answer:
                raise OAuthError(answer["error"], answer.get("error_description", ""))
            return await self.provider.exchange(form, binding)
        except OAuthError as refusal:
            raise refusal.as_failure() from None

    def close(self) -> None:
        self._socket.close()

    def _check(self, answer: dict[str, str]) -> None:
        metadata = self.provider.metadata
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

    async def _wait_for_redirect(self) -> dict[str, str]:
        answers: list[dict[str, str]] = []

        async def serve(stream: trio.SocketStream) -> None:
            async with stream:
                with (
                    contextlib.suppress(h11.ProtocolError, trio.BrokenResourceError),
                    trio.move_on_after(_REQUEST_SECONDS),
                ):
                    await _serve_browser(stream, answers)
            if answers:
                nursery.cancel_scope.cancel()

        # Browsers open spare connections and ask for icons, so each is served on its own.
        with trio.move_on_after(self.life):
            async with (
                trio.SocketListener(trio.socket.from_stdlib_socket(self._socket)) as listener,
                trio.open_nursery() as nursery,
            ):
                while True:
                    nursery.start_soon(serve, await listener.accept())
        if not answers:
            raise OAuthError("expired_token").as_failure()
        return answers[0]


async def _serve_browser(stream: trio.SocketStream, answers: list[dict[str, str]]) -> None:
    http = h11.Connection(h11.SERVER)
    while (request := http.next_event()) is h11.NEED_DATA:
        http.receive_data(bytes(await stream.receive_some()))
    if not isinstance(request, h11.Request):
        return
    path, _, query = request.target.decode("latin-1").partition("?")
    status, text = 404, b"Not found.\n"
    if path == _PATH and query:
        answers.append(dict(parse_qsl(query)))
        status, text = 200, b"You can close this tab. The terminal shows how the sign-in went.\n"
    headers = [
        ("content-type", "text/plain; charset=utf-8"),
        ("content-length", str(len(text))),
        ("cache-control", "no-store"),
        ("connection", "close"),
    ]
    for event in (h11.Response(status_code=status, headers=headers), h11.Data(data=text)):
        await stream.send_all(http.send(event) or b"")
