"""What a lease's command must not reach: secret files, their sources, and copies in variables.

The sources are those of every server, and not only of the one that is lent.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.conventions.variables import GATE_TOKENS_FILE, SHORTEST_SOUGHT, is_setting
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.stores.base import GIT_PREFIX
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain_item import is_about_one_item
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import StoreName

_SEPARATORS = re.compile(r"""[\s;|&()<>=`'"]+""")
_HOME = re.compile(r"^\$(HOME|\{HOME\})(?=/)")


def in_home(home: Path) -> list[Path]:
    """The home itself, and its links, which may lead to a folder of dotfiles. Blocks."""
    entries = (*home.glob("*"), *home.glob("state/*"))
    return [home, *(entry for entry in entries if entry.is_symlink())]


def named_by(config: Config, home: Path, caller: Caller) -> list[Path]:
    """Every file that the config, or a variable, names as holding a secret. Blocks."""
    paths = [source.file for source in config.operator.servers.sources]
    for settings in (config.operator.settings, config.settings):
        named = [(issuer.token_file, issuer.origin) for issuer in settings.serve.auth.oidc]
        for path, origin in ((settings.auth.env_file, settings.auth.origin), *named):
            if path and not path.is_dir():
                # A checkout must not get a file of the user's hidden by calling it a secret.
                with contextlib.suppress(CredError):
                    checkout.confine(path, origin, home)
                    paths.append(path)
    gate_tokens = caller.variable(GATE_TOKENS_FILE)
    if gate_tokens:
        paths.append(caller.path(gate_tokens))
    return [path for path in paths if path]


def source_programs(config: Config, caller: Caller) -> list[str]:
    """The paths that a `command` source names. Whoever can write one gets run by the daemon.

    Any word may be a program, as in `sh -c "mint | head -1"`, so each is looked for. Blocks.
    """
    on_path = os.get_exec_path(caller.variables("PATH"))
    paths = set()
    for source in config.operator.servers.sources:
        folder = source.origin.file.parent
        for word in _words_of(source.command or ()):
            if "/" in word:
                paths.add(os.path.join(folder, os.path.expanduser(_HOME.sub("~", word))))
            elif word:
                candidates = (os.path.join(folder, each, word) for each in on_path)
                paths.update(filter(os.path.lexists, candidates))
    return sorted(path for path in paths if "\0" not in path)


def _words_of(command: Sequence[str]) -> Iterator[str]:
    """Each argument, and the words that a shell or an `--option=` would find inside it."""
    for argument in command:
        yield argument
        yield argument.partition("=")[2]
        yield from _SEPARATORS.split(argument)
        with contextlib.suppress(ValueError):
            yield from shlex.split(argument)


async def holding_tokens(
    variables: Mapping[str, str], lent: FoundCredential, stores: Stores, caller: Caller
) -> list[str]:
    """The variables, whatever they are called, with a stored token or one from a dotenv file."""
    names = _holding(variables, await _stored_tokens(stores, caller))
    if lent.source == "env_file" and lent.token:
        # A checkout chose this value, and must not get a variable removed unseen.
        doubtful = {
            name for name in _holding(variables, [lent.token.secret]) if not is_setting(name)
        }
        if doubtful:
            caller.warn(f"the command does not get {listing(doubtful)}: it has the graph's token")
        names |= doubtful
    return sorted(names)


def _holding(variables: Mapping[str, str], tokens: Iterable[Secret]) -> set[str]:
    everything = "\0".join(variables.values())
    copied = [
        token for token in tokens if token.length >= SHORTEST_SOUGHT and token.is_in(everything)
    ]
    return {
        name for name, value in variables.items() if any(token.is_in(value) for token in copied)
    }


async def _stored_tokens(stores: Stores, caller: Caller) -> list[Secret]:
    """As far as they can be read without a prompt. A store that fails is asked only once."""
    inspecting = caller.inspecting()
    failed: set[StoreName] = set()
    tokens: list[Secret] = []
    try:
        locations = await stores.locations()
    except CredError:
        return tokens  # A damaged store does not stop a lease that needs nothing from it.
    for key, store in locations.items():
        if key.startswith(GIT_PREFIX) or store in failed:
            continue
        try:
            entry = await stores.by_name[store].get(key, inspecting)
        except CredError as error:
            if not is_about_one_item(error, store):
                failed.add(store)
            continue
        if entry:
            tokens += filter(None, (entry.token, entry.refresh_token, entry.client_secret))
    return tokens
