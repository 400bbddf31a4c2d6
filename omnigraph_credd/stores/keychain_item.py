"""What a keychain item holds: an entry as JSON, in a form that no keychain alters. No I/O.

A gnome-keyring with a blank password un-escapes backslashes, and KeePassXC expands placeholders
such as {TITLE}. So version 2 percent-encodes braces, and whatever JSON would escape.
"""

from __future__ import annotations

import contextlib
import json
import re
from urllib.parse import unquote

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.stores.base import GIT_PREFIX, Entry
from omnigraph_credd.wire.errors import ConfigError, CredError

_VERSION = 2
# A percent sign stays as it is unless it could be read as the start of an escape.
_AT_RISK = re.compile(r'[^ -~]|["\\{}]|%(?=[0-9A-Fa-f]{2})')
_GIT_OF_VERSION_1 = re.compile(r'\{"v": 1, "git": "(.*)"\}', re.DOTALL)
_BACKSLASHES = re.compile(r"\\++(?!u00[0-9a-f]{2})")
_OURS = re.compile(r'\s*\{\s*"v"')


class AlteredItem(ConfigError):
    """An item of ours that cannot be read. Unlike one from a later release, it may be replaced."""


def _altered(service: str) -> AlteredItem:
    is_gits = service.partition(":")[2].startswith(GIT_PREFIX)
    return AlteredItem(
        "damaged_store",
        f"the keychain item {service} has been altered, and cannot be read",
        "give git the password again" if is_gits else "log in again to replace it, or log out",
    )


def is_about_one_item(error: CredError, store: str) -> bool:
    """Whether the rest of the store may well be readable. The other stores are one file each."""
    return store == "keychain" and error.code == "damaged_store"


def _escape(found: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass"))


def encode(entry: Entry) -> str:
    values = {name: _AT_RISK.sub(_escape, text) for name, text in entry.reveal().items()}
    return json.dumps({"v": _VERSION, **values})


def decode(service: str, text: str) -> Entry:
    old_git = _GIT_OF_VERSION_1.fullmatch(text)
    if old_git:
        return Entry(git=Secret(_git_of_version_1(service, old_git[1])))
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        # What is left of an item of ours must never go out as a token: it may hold other secrets.
        if _OURS.match(text) or not text.strip():
            raise _altered(service)
        return Entry(token=Secret(text))  # Someone replaced it by hand, in a keychain browser.
    version = values.pop("v", None)
    if isinstance(version, int) and version > _VERSION:
        raise CredError(
            "damaged_store",
            f"the keychain item {service} has format version {version}",
            "upgrade omnigraph-credd, or log in again",
        )
    if version not in (1, 2) or not all(isinstance(value, str) for value in values.values()):
        raise _altered(service)
    if version == 1:
        return Entry.of(values)
    try:
        return Entry.of({name: unquote(v, errors="surrogatepass") for name, v in values.items()})
    except UnicodeError:
        raise _altered(service) from None


def is_at_risk(text: str) -> bool:
    """Whether it is an item of version 1 with a backslash, which a keyring may yet take away."""
    return "\\" in text and _OURS.match(text) is not None


def _git_of_version_1(service: str, escaped: str) -> str:
    """Git's entries were JSON within JSON. A keyring halves their backslashes each time it reads.

    One halving can be undone exactly. After more, each run is taken for a single backslash, which
    at worst makes one password wrong, and saves the host's other accounts.
    """
    guesses: list[str] = []
    with contextlib.suppress(ValueError):
        intact = json.loads(f'"{escaped}"')
        guesses += [intact, intact.replace("\\", "\\\\")]
    guesses.append(_BACKSLASHES.sub(r"\\\\", escaped.replace('\\"', '"')))
    for guess in guesses:
        with contextlib.suppress(ValueError, RecursionError):
            json.loads(guess)
            return guess
    raise _altered(service)
