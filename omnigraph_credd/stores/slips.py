"""Typos that leave the credentials file readable, and yet spoil a login. No I/O.

Only what nobody could mean counts. A changed name, or another URL that is valid, may be meant.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from omnigraph_credd.core.endpoint import read_endpoint
from omnigraph_credd.core.secret import clean_token
from omnigraph_credd.wire.errors import CredError

# Every `get` looks for a slip, so a value of the usual form is spared the closer look. This allows
# nothing: the token and its endpoint are checked in full before they are used.
_USUAL = {
    "token": re.compile(r"[!-~]{1,8192}"),
    "endpoint": re.compile(r"https?://[a-z0-9]+([.-][a-z0-9]+)*(:[1-9][0-9]{0,3})?(/[a-z0-9-]+)*"),
}
_COMMENT = re.compile(r"\s[#;]")


class SpoiledValue(NamedTuple):
    field: str
    problem: str
    """It does not quote the value."""


def spoiled_value(name: str, values: Mapping[str, str]) -> SpoiledValue | None:
    """`values` are those of the login `name`."""
    for field, usual in _USUAL.items():
        if field in values and not usual.fullmatch(values[field]):
            problem = _problem_with(field, values[field], f"the {field} of '{name}'")
            if problem:
                return SpoiledValue(field, problem)
    return None


def _problem_with(field: str, value: str, what: str) -> str | None:
    # `omnigraph` reads such a comment as part of the value, so we have to as well.
    if _COMMENT.search(value):
        return (
            f"{what} seems to end in a comment, which counts as part of it; "
            "put the comment on a line of its own"
        )
    try:
        if field == "token":
            clean_token(value, what, hint="")
        else:
            read_endpoint(value, what)
    except CredError as error:
        return error.message
    return None
