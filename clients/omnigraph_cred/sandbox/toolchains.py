"""What a closed sandbox shows so that programs run: each one's installation, and no more of a home.

A folder that the command can write chooses almost nothing here, or a link that it left there would
open a file of the user's for its next run.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import site
import sys
from collections.abc import Iterator
from pathlib import Path

from omnigraph_cred.sandbox import protected_paths
from omnigraph_cred.sandbox.layout import TrustedPrograms
from omnigraph_cred.sandbox.paths import is_within, real

# A folder with one of these is all one installation: a virtual environment, conda, Homebrew, Go or
# a JDK.
_MARKERS = ("pyvenv.cfg", "conda-meta", "Cellar", "go.env", "lib/jrt-fs.jar")
_PARTS = ("bin", "lib", "lib64", "libexec", "include")


def needed(program: str | None, trust: TrustedPrograms) -> list[Path]:
    # Our own commands run in there too, though without PYTHONPATH.
    not_passed = set(map(os.path.abspath, os.environ.get("PYTHONPATH", "").split(os.pathsep)))
    imported_from = (
        each for each in sys.path[1:] if os.path.isabs(each) and each not in not_passed
    )
    paths = [*protected_paths.install(), *map(Path, imported_from)]
    for each in (sys.executable, program):
        if each and trust.allows(each):
            paths += _for_program(Path(each).absolute())
    for folder in dict.fromkeys(filter(os.path.isabs, os.get_exec_path())):
        paths += _for_folder(Path(folder)) if trust.allows(folder) else _for_venv(Path(folder))
    paths += map(Path, variables().values())
    return [path for path in dict.fromkeys(paths) if not _is_too_wide(path)]


def variables() -> dict[str, str]:
    """For the tools that look for their installation in HOME, which is another folder in there."""
    found = {}
    if shutil.which("rustup"):
        found["RUSTUP_HOME"] = os.environ.get("RUSTUP_HOME") or str(Path.home() / ".rustup")
    if site.getusersitepackages() in sys.path:
        found["PYTHONUSERBASE"] = site.getuserbase()
    return found


def _is_too_wide(path: Path) -> bool:
    """`~/.local` has programs, but also the data of every application."""
    return any(real(Path.home() / name).is_relative_to(real(path)) for name in ("", ".local/share"))


def _is_systems(path: Path) -> bool:
    return is_within(path, protected_paths.SYSTEM_FOLDERS) and not path.is_relative_to(Path.home())


def _for_folder(folder: Path) -> Iterator[Path]:
    """A folder on PATH. pipx, uv and npm put links there, which lead to the installations."""
    if _is_systems(real(folder)):
        yield folder
    elif not _is_too_wide(folder):
        yield from (folder, *_installation_around(real(folder)))
        with contextlib.suppress(OSError):
            for entry in os.scandir(folder):
                if entry.is_symlink():
                    yield from _for_program(Path(entry.path))


def _for_venv(folder: Path) -> Iterator[Path]:
    """A virtual environment in the checkout needs the Python that it was made from."""
    python = real(folder / "python")
    if python.parent.name == "bin" and any(python.parent.parent.glob("lib/python3*/os.py")):
        if python.name.startswith("python"):
            yield from _for_program(folder / "python")


def _for_program(program: Path) -> Iterator[Path]:
    target = real(program)
    if not (os.path.isfile(target) and os.access(target, os.X_OK)):
        return
    yield program
    for folder in {real(program.parent), target.parent}:
        if not _is_systems(folder):
            yield from _installation_around(folder)


def _installation_around(folder: Path) -> Iterator[Path]:
    """`folder` holds a program."""
    prefix = folder.parent
    if "node_modules" in folder.parts:
        yield Path(*folder.parts[: folder.parts.index("node_modules") + 1])
    elif folder.name == "shims":  # pyenv, rbenv, asdf and mise
        yield prefix
    elif folder.name == "bin" and prefix != real(Path.home()):
        is_whole = any(os.path.exists(prefix / name) for name in _MARKERS)
        yield from [prefix] if is_whole else (prefix / part for part in _PARTS)
        if os.path.exists(prefix / "pyvenv.cfg"):
            # The link is listed too, since it may lead through others that have to be there.
            yield folder / "python"
            base = real(folder / "python").parent
            yield from _installation_around(base) if base != folder else ()
