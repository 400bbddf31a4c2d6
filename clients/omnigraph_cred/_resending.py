"""What becomes of a credential after a 401 or a redirect, for every sender of ours.

1. A 401 to an OAuth token has it refreshed. The request goes once more, if its sender can repeat
   it and the token is now another.
2. A credential never travels with a redirect. The new URL gets what the daemon gives for that URL.
3. A sender that follows redirects itself follows them for a read, and a write only on 303.

`api` and the query commands follow redirects themselves, `Auth` leaves that to its HTTP library,
and the relay hands them back to its caller.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from omnigraph_cred._credential import Credential
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.wire.errors import CredError, NotFoundError, RefusedError

MAX_REDIRECTS = 5
READS = ("GET", "HEAD")

Ask = Callable[[str, str | None], Credential]
"""Gets the credential for a URL, given any token that was rejected there. It blocks."""

_endpoint_of = functools.lru_cache(64)(read_url)


def token_for(url: str, credential: Credential) -> str | None:
    """The credential's token, if it has one. Raises if that may not go to `url`."""
    return disclosed(credential.token, credential.endpoint, url) if credential.token else None


def disclosed(secret: str, belongs_to: str, url: str) -> str:
    """The secret, for a request to `url`. Raises unless that lies under `belongs_to`."""
    return Secret(secret).bound_to(_endpoint_of(belongs_to)).disclose(_endpoint_of(url))


def wants_refresh(status: int, sent: Credential) -> bool:
    return status == 401 and sent.method == "oauth"


def after_401(ask: Ask, url: str, sent: Credential, *, can_repeat: bool) -> Credential | None:
    """The credential to send the request with once more, if it is to be. Call it at most once.

    The token is refreshed even if this request cannot be repeated, for the sake of the next. If
    that fails, it is for the next request to say so.
    """
    try:
        fresh = ask(url, sent.token)
    except CredError as error:
        if can_repeat and not isinstance(error, NotFoundError):
            raise
        return None
    return fresh if can_repeat and fresh.token not in (None, sent.token) else None


def for_redirect(ask: Ask, url: str) -> Credential | CredError:
    """The new URL's own credential, or the reason why the request goes there with none."""
    try:
        return ask(url, None)
    except (NotFoundError, RefusedError) as error:
        return error


def may_keep_token(ask: Ask, url: str, token: str) -> bool:
    """For an HTTP library that copies the header to the new URL by itself."""
    try:
        own = for_redirect(ask, url)
    except CredError:
        return False
    return isinstance(own, Credential) and own.token == token


def is_followed(method: str, status: int) -> bool:
    return method in READS or status == 303
