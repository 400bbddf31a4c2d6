"""Keeps the home's secrets and state out of a dotfiles repository that lies around it."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError

# `credentials*` also covers the drafts that `omnigraph` writes, and an editor's backups.
_TEXT = """\
# Written by omnigraph-credd. Secrets and state stay out of git.
# config.yaml and credd.yaml hold no secret, and may be committed.
/credentials*
/.credentials*
/vault*
/.env*
/*.key
/stores.json
/state/
/run/
/*.lock
/*.yaml.bak*
/.*.credd-tmp-*
"""


def provide(home: Path) -> None:
    """One that is there is the user's own, and stays as it is. So does a read-only home."""
    path = home / ".gitignore"
    if not os.path.lexists(path):
        files.sweep(path)
        with contextlib.suppress(CredError):
            files.write(path, _TEXT.encode())
