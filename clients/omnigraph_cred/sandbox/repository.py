"""The git repository that a command works in: where its data lies, and what its config says.

An earlier command may have written the `.git` that is found here. So data that lies elsewhere is
believed to be this checkout's only if it points back at the checkout.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from omnigraph_cred.sandbox.paths import is_within, real

_GIT_SECONDS = 10
_LONGEST_PATH = 4096


class Setting(NamedTuple):
    file: str
    """Empty if it comes from a variable."""
    name: str
    value: str


class GitConfig:
    def __init__(self, git: str | None, folder: Path) -> None:
        """As git has it in `folder`. It is empty if there is no `git`, or git fails."""
        self.settings = list(_settings(git, folder)) if git else []

    def get(self, name: str) -> str | None:
        return next((each.value for each in reversed(self.settings) if each.name == name), None)

    @property
    def signs_commits(self) -> bool:
        value = self.get("commit.gpgsign") or "false"
        return value.lower() not in ("false", "no", "off", "0")

    def password_files(self) -> Iterator[str]:
        """What each `store --file` helper names, as its shell would read that."""
        for _, name, value in self.settings:
            if name.startswith("credential.") and name.endswith(".helper") and "store" in value:
                with contextlib.suppress(ValueError):
                    words = shlex.split(value.replace("--file=", "--file "))
                    files = (word for option, word in pairwise(words) if option == "--file")
                    yield from (os.path.expanduser(os.path.expandvars(file)) for file in files)

    def identity(self) -> str:
        """The section of a config file that has the user's name and email."""
        values = {key: self.get(f"user.{key}") for key in ("name", "email")}
        lines = (f'\t{key} = "{_escaped(value)}"\n' for key, value in values.items() if value)
        return "[user]\n" + "".join(lines)


def _escaped(value: str) -> str:
    return value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _settings(git: str, folder: Path) -> Iterator[Setting]:
    command = [git, "config", "--list", "--show-origin", "--null"]
    try:
        listed = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=_GIT_SECONDS
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return
    fields = os.fsdecode(listed).split("\0")
    for origin, setting in zip(fields[::2], fields[1::2], strict=False):
        name, has_value, value = setting.partition("\n")
        file = origin.removeprefix("file:") if origin.startswith("file:") else ""
        yield Setting(file, name, value if has_value else "true")


@dataclass(frozen=True, slots=True)
class Repository:
    top: Path
    own_data: Path
    """This worktree's HEAD and index."""
    data: Path
    """What all its worktrees share. Most often the two are one folder, `.git`."""
    config: GitConfig

    @classmethod
    def around(cls, folder: Path, config: GitConfig) -> Repository | None:
        for top in (folder, *folder.parents):
            own_data = _named_in(top / ".git", "gitdir: ") or real(top / ".git")
            if os.path.isfile(own_data / "HEAD"):
                return cls(top, own_data, _named_in(own_data / "commondir") or own_data, config)
        return None

    @property
    def is_confirmed(self) -> bool:
        """Whether the data is this checkout's own, a linked worktree's or a submodule's."""
        if not os.path.isdir(self.data / "objects"):
            return False
        if self.own_data != self.data:
            is_listed = self.own_data.parent == self.data / "worktrees"
            return is_listed and _named_in(self.own_data / "gitdir") == self.top / ".git"
        worktree = self.config.get("core.worktree")
        is_submodule = worktree is not None and real(self.data / worktree) == self.top
        return is_submodule or self.data == self.top / ".git"

    @property
    def is_of_dotfiles(self) -> bool:
        """One that holds the home is no checkout of a command's."""
        return real(Path.home()).is_relative_to(self.top)

    def worktrees_in_data(self) -> list[Path]:
        """People put those of a bare repository there."""
        tops = filter(None, map(_named_in, self.data.glob("worktrees/*/gitdir")))
        return [dot_git.parent for dot_git in tops if self.data in dot_git.parent.parents]

    def ignore_file(self) -> tuple[Path, bool]:
        """Git's further file of patterns, and whether the user chose it, and not the repository."""
        for file, name, value in reversed(self.config.settings):
            if name == "core.excludesfile":
                is_repositorys = is_within(real(self.top / file), (self.top, self.data))
                return self.top / os.path.expanduser(value), not is_repositorys
        configs = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
        return Path(configs, "git", "ignore"), True

    def patterns_for(self, paths: Iterable[Path]) -> str:
        """A file of patterns with which git ignores just these."""
        inside = (str(path.relative_to(self.top)) for path in paths if self.top in path.parents)
        escaped = (re.sub(r"[\\*?\[ ]", r"\\\g<0>", path) for path in inside)
        return "".join(f"/{pattern}\n" for pattern in escaped if "\n" not in pattern)

    def named_by_config(self) -> dict[Path, bytes | None]:
        """The hooks' folder and each included file, with what a placeholder for it would hold."""
        named: dict[Path, bytes | None] = {}
        for file, name, value in self.config.settings:
            path = os.path.expanduser(value)
            if name == "core.hookspath":
                named[self.top / path] = None
            elif name.partition(".")[0] in ("include", "includeif") and name.endswith(".path"):
                named[(self.top / file).parent / path] = b""
        return named


def _named_in(file: Path, prefix: str = "") -> Path | None:
    """The path that one of git's small files holds."""
    try:
        if not file.is_file():
            return None
        with file.open("rb") as opened:
            text = os.fsdecode(opened.read(_LONGEST_PATH)).rstrip("\r\n")
        return real(file.parent / text.removeprefix(prefix)) if text.startswith(prefix) else None
    except (OSError, ValueError):
        return None
