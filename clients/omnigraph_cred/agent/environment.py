"""The variables that a command under `exec` inherits: ours, less every one that holds a token."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from omnigraph_credd.wire.text import bare_token
from omnigraph_credd.wire.variables import is_setting

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import CredentialFields, Located, PrepareExecReply

# A shorter secret could turn up in another variable by chance.
_SHORTEST_SOUGHT = 8


def without_tokens(
    place: Located, plan: PrepareExecReply, credential: CredentialFields
) -> dict[str, str]:
    """The daemon names the variables that hold tokens. Copies are found here, by their values."""
    names, prefixes = place["token_variables"], tuple(place["token_prefixes"])
    named = {name for name in os.environ if name in names or name.startswith(prefixes)}
    # A dotenv file's value is a checkout's choice, and must not pick what is removed.
    own_token = None if credential["source"] == "env_file" else credential["token"]
    values = (bare_token(os.environ[name]) for name in named)
    # Some of those variables have the path of a file of tokens, and a path is no secret.
    secrets = {own_token or "", *(value for value in values if not value.startswith("/"))}
    sought = [secret for secret in secrets if len(secret) >= _SHORTEST_SOUGHT]

    inherited = {}
    for name, value in os.environ.items():
        if name in named or name in plan["withheld"]:
            continue
        has_secret = any(secret in value for secret in sought)
        if is_setting(name):
            # It is blanked, since a program may insist on it, as git does on GIT_CONFIG_VALUE_0.
            inherited[name] = "" if has_secret else value
        elif not has_secret and bare_token(value) != own_token:
            inherited[name] = value
    return inherited
