"""A server's error, told in its own words and with a hint at the next step."""

from __future__ import annotations

import json
import os
import re
import shlex

import httpx

from omnigraph_cred._credential import Credential
from omnigraph_cred.omnigraph_api.routes import CONDITIONAL, IF_COMMIT_HEADER
from omnigraph_cred.relay.cleaning import Quotes
from omnigraph_credd.conventions.gate_refusals import EXPLAIN, advice_if_shut_out, advice_on_claim
from omnigraph_credd.conventions.network import NetworkSettings, proxy_hint
from omnigraph_credd.wire import STORES
from omnigraph_credd.wire.errors import CredError, RemoteError

_MAX_ERROR_BODY = 65536
_MAX_MESSAGE = 2000
_DENIED = "the server's policy does not allow this for your actor; ask its operator"


class ServerError(RemoteError):
    status: int


def error_body(answer: httpx.Response, credential: Credential) -> bytes:
    """Its start. A server may quote the token that it refuses."""
    body = next(answer.iter_bytes(_MAX_ERROR_BODY), b"")
    if credential.token and len(body) == _MAX_ERROR_BODY:
        body = body[: Quotes(credential.token).start_of_unfinished(body)]
    return _without_token(body, credential)


def _without_token(said: bytes, credential: Credential) -> bytes:
    return Quotes(credential.token).replace(said, "…".encode()) if credential.token else said


def remote_error(
    answer: httpx.Response, body: bytes, credential: Credential, missing: CredError | None
) -> ServerError:
    """`missing` says why no credential was sent, if none was."""
    try:
        said = json.loads(body)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        said = None
    if not isinstance(said, str):
        is_page = "html" in answer.headers.get("content-type", "")
        reason = _without_token(answer.reason_phrase.encode(), credential)
        said = (reason if is_page or not body else body).decode(errors="replace")
    message = f"the server answered {answer.status_code}: {said.strip()[:_MAX_MESSAGE]}"
    error = ServerError("remote_error", message, _hint(answer, said, credential, missing))
    error.status = answer.status_code
    return error


def ask_for_right(error: ServerError, right: str) -> None:
    """If the server's policy is the cause, the hint then names the right that is missing."""
    if error.hint == _DENIED:
        error.hint = f"you need the right {right}; ask the server's operator"


def _hint(
    answer: httpx.Response, said: str, credential: Credential, missing: CredError | None
) -> str:
    status = answer.status_code
    if "this lease " in said:
        return "keep to what the lease allows, or ask the user for another"
    if advice := advice_if_shut_out(status, said):
        return advice
    if status == 401:
        return f"no token was sent; {missing.hint}" if missing else _after_401(said, credential)
    proxy = NetworkSettings(os.environ).proxy_for(answer.url)
    if proxy and status == 407:
        return proxy_hint(proxy, "407")
    # Over plain HTTP, a proxy's own refusal arrives as if it were the server's.
    if (
        proxy
        and answer.url.scheme == "http"
        and "json" not in answer.headers.get("content-type", "")
    ):
        return f"this may be from {proxy!r}; {proxy_hint(proxy)}"
    if status == 403:
        return _DENIED
    if status == 412 and IF_COMMIT_HEADER in answer.request.headers:
        return "nothing was changed; read again, and decide with the commit that you then get"
    if status == 404 and answer.url.path.endswith(CONDITIONAL):
        return "check the request; a server before 0.10 has no conditional mutations"
    if status == 404 and "stored query not found" in said:
        return (
            "see the names with `omnigraph-cred queries`; if it is listed, the server's policy "
            "does not give you `invoke_query`, so ask its operator"
        )
    if status == 404 and re.fullmatch("graph .* not found", said):
        return "see the names with `omnigraph-cred graphs`"
    if status == 400 and "/queries/" in answer.url.path:
        return "see its kind and its parameters with `omnigraph-cred queries`"
    # OmniGraph 0.8.0 takes a missing branch for a fault of its storage.
    if status == 500 and re.search("Not found: .*__manifest/tree/", said):
        return "the branch may not exist; see the names with `omnigraph-cred branches`"
    if status == 429:
        wait = answer.headers.get("retry-after", "")[:40]
        when = f"in {wait} s" if wait.isdigit() else f"after {wait}" if wait else "later"
        return f"it did not run; retry {when}"
    if answer.is_redirect:
        return "only a GET or HEAD is redirected, up to five times; check the server's URL"
    return "try again later, or see the server's log" if status >= 500 else "check the request"


def _after_401(said: str, credential: Credential) -> str:
    login = f"omnigraph-cred login {shlex.quote(credential.server or 'NAME')}"
    on_claim = advice_on_claim(said, login)
    if on_claim:
        return on_claim
    if credential.method == "oauth":
        if (credential.token or "").count(".") != 2:
            return (
                f"the provider's token is no JWT, which a gate needs; ask for an API's with "
                f"`{login} --audience AUD` or, for a person, add --send id_token"
            )
        return f"a fresh token was refused too; check `issuer`, `audience` and `send`; {EXPLAIN}"
    if credential.source == "env":
        return "the token in a variable was refused; `omnigraph-cred status --check` names it"
    if credential.source not in STORES:
        return f"the credential from {credential.source} was refused; correct it, or log in"
    return f"unless its `auth:` block names a source, log in again: {login}"
