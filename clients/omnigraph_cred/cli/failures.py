"""A server's error, told in its own words and with a hint at the next step."""

from __future__ import annotations

import json

import httpx

from omnigraph_cred._credential import Credential
from omnigraph_cred.stock.routes import CONDITIONAL, IF_COMMIT_HEADER
from omnigraph_credd.wire.errors import CredError

_MAX_ERROR_BODY = 65536
_MAX_MESSAGE = 2000


def remote_error(
    answer: httpx.Response, credential: Credential, missing: CredError | None
) -> CredError:
    """`missing` says why no credential was sent, if none was."""
    body = next(answer.iter_bytes(_MAX_ERROR_BODY), b"")
    try:
        said = json.loads(body)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        said = None
    if not isinstance(said, str):
        is_page = "html" in answer.headers.get("content-type", "")
        said = answer.reason_phrase if is_page or not body else body.decode(errors="replace")
    if credential.token:
        said = said.replace(credential.token, "…")
    message = f"the server answered {answer.status_code}: {said.strip()[:_MAX_MESSAGE]}"
    return CredError("remote_error", message, _hint(answer, said, credential, missing))


def _hint(
    answer: httpx.Response, said: str, credential: Credential, missing: CredError | None
) -> str:
    status = answer.status_code
    if "this lease " in said:
        return "keep to what the lease allows, or ask the user for another"
    if status == 401:
        if missing:
            return f"no token was sent; {missing.hint}"
        if credential.source not in ("keychain", "vault", "file"):
            return f"the credential from {credential.source} was refused; correct it, or log in"
        login = f"omnigraph-cred login {credential.server}"
        return f"unless its `auth:` block names a source, log in again: {login}"
    if status == 403:
        return "the server's policy does not allow this for your actor; ask its operator"
    if status == 412 and IF_COMMIT_HEADER in answer.request.headers:
        return "nothing was changed; read again, and decide with the commit that you then get"
    if status == 404 and answer.url.path.endswith(CONDITIONAL):
        return "check the request; a server before 0.10 has no conditional mutations"
    if status == 429:
        wait = answer.headers.get("retry-after", "")[:40]
        when = f"in {wait} s" if wait.isdigit() else f"after {wait}" if wait else "later"
        return f"it did not run; retry {when}"
    if answer.is_redirect:
        return "only a GET or HEAD is redirected, up to five times; check the server's URL"
    return "try again later, or see the server's log" if status >= 500 else "check the request"
