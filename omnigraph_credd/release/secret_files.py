"""The files that hold secrets, and the programs that fetch them: what a sandbox has to know."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from omnigraph_credd.access import static
from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Source
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError


def _sources(config: Config) -> Iterator[Source]:
    """Those of every server, and not only of the one that is lent."""
    for server in config.operator.servers.by_name.values():
        yield from server.auth.sources if server.auth else ()


def in_home(home: Path) -> list[Path]:
    """The home itself, and its links, which may lead to a folder of dotfiles. Blocks."""
    entries = (*home.glob("*"), *home.glob("state/*"))
    return [home, *(entry for entry in entries if entry.is_symlink())]


def named_by(config: Config, home: Path, caller: Caller) -> list[Path]:
    """Every file that the config, or a variable, names as holding a secret. Blocks."""
    paths = [source.file for source in _sources(config)]
    for dotenv in (config.operator.settings.auth, config.settings.auth):
        if dotenv.env_file and not dotenv.env_file.is_dir():
            # A checkout must not get a file of the user's hidden by calling it a secret.
            with contextlib.suppress(CredError):
                checkout.confine(dotenv.env_file, dotenv.origin, home)
                paths.append(dotenv.env_file)
    gate_tokens = caller.variable(static.FILE_VARIABLE)
    if gate_tokens:
        paths.append(caller.path(gate_tokens))
    return [path for path in paths if path]


def source_programs(config: Config) -> list[str]:
    """The files that a `command` source names. Whoever can edit one gets run by the daemon."""
    programs = []
    for source in _sources(config):
        for word in source.command or ():
            path = os.path.join(source.origin.file.parent, os.path.expanduser(word))
            if "/" in word and os.path.isfile(path):
                programs.append(path)
    return programs
