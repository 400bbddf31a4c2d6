"""A command's variables: ours less every one that holds a token, and those that name a proxy."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from omnigraph_credd.conventions.releases import MCP_TOKEN
from omnigraph_credd.conventions.text import bare_token
from omnigraph_credd.conventions.variables import SHORTEST_SOUGHT, is_setting
from omnigraph_credd.wire import address, op

_PROXIES_FOR_HTTP = ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY")
WEB_PROXIES = (*_PROXIES_FOR_HTTP, "https_proxy", "HTTPS_PROXY")


def without_tokens(
    located: op.Located | op.LeaseOpenReply,
    withheld: list[str],
    credential: op.CredentialFields,
    *,
    gets_token: bool = False,
) -> dict[str, str]:
    """The daemon names the variables that hold tokens. Copies are found here, by their values.

    A command that `gets_token` anyway keeps a text that quotes it, such as a header.
    """
    names, prefixes = located["token_variables"], tuple(located["token_prefixes"])
    named = {name for name in os.environ if name in names or name.startswith(prefixes)}
    # A dotenv file's value is a checkout's choice, and must not pick what is removed.
    own_token = None if credential["source"] == "env_file" else credential["token"]
    values = (bare_token(os.environ[name]) for name in named)
    # Some of those variables have the path of a file of tokens, and a path is no secret.
    secrets = {own_token or "", *(value for value in values if not value.startswith("/"))}
    if gets_token:
        secrets.discard(credential["token"] or "")
    sought = [secret for secret in secrets if len(secret) >= SHORTEST_SOUGHT]

    inherited = {}
    for name, value in os.environ.items():
        if name in named:
            continue
        has_secret = name in withheld or any(secret in value for secret in sought)
        is_copy = own_token == (value.strip() if gets_token else bare_token(value))
        if is_setting(name):
            # It is blanked, since a program may insist on it, as git does on GIT_CONFIG_VALUE_0.
            inherited[name] = "" if has_secret else value
        elif not (has_secret or is_copy):
            inherited[name] = value
    return inherited


def server_variables(url: str, token: str) -> dict[str, str]:
    return {"OMNIGRAPH_SERVER": url, "OMNIGRAPH_BEARER_TOKEN": token, MCP_TOKEN: token}


def proxy_variables(url: str, token: str, *, for_agent: bool = False) -> dict[str, str]:
    variables = server_variables(url, token)
    # Other programs would send a request for loopback to the web proxy too, and some coding agents
    # send even plain HTTP to the one for HTTPS.
    if any(map(os.environ.get, WEB_PROXIES if for_agent else _PROXIES_FOR_HTTP)):
        exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        if exempt != "*":
            listed = f"{exempt},127.0.0.1" if exempt else "127.0.0.1"
            variables.update(no_proxy=listed, NO_PROXY=listed)
    return variables


@contextlib.contextmanager
def temporary_home(config: str) -> Iterator[dict[str, str]]:
    """The variables that send `omnigraph` to a home that has `config`.

    In the user's own home, it would find the real server and perhaps its token.
    """
    import shutil
    import tempfile

    home, maker = tempfile.mkdtemp(prefix="omnigraph-proxy-"), os.getpid()
    try:
        descriptor = os.open(os.path.join(home, "config.yaml"), os.O_WRONLY | os.O_CREAT, 0o600)
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(config)
        has_chosen = address.chosen_home(os.environ.get)
        yield {
            "OMNIGRAPH_HOME": home,
            address.PROXY_HOME: home,
            address.USER_HOME: address.home_path() if has_chosen else "",
        }
    finally:
        if os.getpid() == maker:  # A child of a fork leaves it to its parent.
            shutil.rmtree(home, ignore_errors=True)
