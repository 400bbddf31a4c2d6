"""Where our own commands are, for the files that name them by their full paths."""

from __future__ import annotations

import os
import sysconfig

from omnigraph_credd.wire.errors import CredError


def installed_program(name: str, first_folder: str | None = None) -> str:
    """The full path of a command that was installed with this code. Blocks."""
    import importlib.metadata

    candidates = [os.path.join(first_folder, name)] if first_folder else []
    recorded = importlib.metadata.files("omnigraph-credd") or ()
    candidates += [str(file.locate()) for file in recorded if file.name == name]
    candidates.append(os.path.join(sysconfig.get_path("scripts"), name))
    for path in map(os.path.normpath, candidates):
        if os.access(path, os.X_OK):
            return path
    raise CredError("unavailable", f"cannot find {name}", "install omnigraph-credd again")
