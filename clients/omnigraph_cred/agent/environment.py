"""The variables that a command under `exec` inherits: ours, less every one that holds a token."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from omnigraph_credd.wire.text import bare_token
from omnigraph_credd.wire.variables import is_setting

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import CredentialFields, Located

# A shorter secret could turn up in another variable by chance.
_SHORTEST_SOUGHT = 8


def without_tokens(place: Located, credential: CredentialFields) -> dict[str, str]:
    """The daemon names the variables that hold tokens. Copies are found here, by their values."""
    names, prefixes = place["token_variables"], tuple(place["token_prefixes"])
    named = {name for name in os.environ if name in names or name.startswith(prefixes)}
    secrets = {bare_token(os.environ[name]) for name in named}
    # A dotenv file's value is a checkout's choice, and must not pick what is removed.
    own_token = None if credential["source"] == "env_file" else credential["token"]
    secrets.add(own_token or "")
    sought = [secret for secret in secrets if len(secret) >= _SHORTEST_SOUGHT]

    def is_copy(name: str, value: str) -> bool:
        if is_setting(name):
            return False
        return bare_token(value) == own_token or any(secret in value for secret in sought)

    return {
        name: value
        for name, value in os.environ.items()
        if name not in named and not is_copy(name, value)
    }
