"""What a command finds in its sandbox: its variables, and the files that it is given."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping

from omnigraph_cred.agent.terms import CERTIFICATE_VARIABLES, Terms
from omnigraph_cred.sandbox import plan, protected_paths, toolchains
from omnigraph_credd.conventions.confinement import SANDBOX_HOME
from omnigraph_credd.conventions.system import installed_program
from omnigraph_credd.conventions.variables import SHORTEST_SOUGHT

_ALWAYS_PASSED = (
    *("TERM", "COLORTERM", "TERM_PROGRAM", "TERM_PROGRAM_VERSION", "COLUMNS", "LINES"),
    *("NO_COLOR", "FORCE_COLOR", "LANG", "LANGUAGE", "TZ", "PATH", "USER", "LOGNAME", "SHELL"),
    *CERTIFICATE_VARIABLES,
)
_OUR_PROGRAM = "omnigraph-cred"
_GIT_CONFIG, _GIT_IGNORE = "gitconfig", "gitignore"
_GIT_SETTINGS = "GIT_CONFIG_PARAMETERS"


def variables(
    terms: Terms, inherited: Mapping[str, str], of_lease: Mapping[str, str]
) -> dict[str, str]:
    """`inherited` are the caller's, less those that hold a token."""
    env = {n: inherited[n] for n in inherited if n not in protected_paths.SESSION_VARIABLES}
    if terms.preset:
        env = _listed_among(env, terms) | _for_own_home(env) | terms.preset["env"]
    if "TMPDIR" in env:
        env["TMPDIR"] = "/tmp"
    if terms.layout.has_own_network:
        env |= terms.ports.variables()
    return env | dict(of_lease) | {"OMNIGRAPH_HOME": SANDBOX_HOME, "PWD": str(terms.layout.folder)}


def _listed_among(env: Mapping[str, str], terms: Terms) -> dict[str, str]:
    """A key that is brokered gets in under no name."""
    named = (key["variable"] for key in terms.preset["brokered"]) if terms.preset else ()
    values = (os.environ.get(name, "").strip() for name in named)
    secrets = [value for value in values if len(value) >= SHORTEST_SOUGHT]
    listed = {*_ALWAYS_PASSED, *terms.passed_variables}
    return {
        name: value
        for name, value in env.items()
        if (name in listed or name.startswith("LC_")) and not any(s in value for s in secrets)
    }


def _for_own_home(env: Mapping[str, str]) -> dict[str, str]:
    own = {"HOME": str(plan.HOME), **toolchains.variables()}
    if shutil.which(_OUR_PROGRAM) is None:
        folder = os.path.dirname(installed_program(_OUR_PROGRAM))
        own["PATH"] = os.pathsep.join([env.get("PATH", os.defpath), folder])
    return own


def for_git(
    terms: Terms, ignores: str | None, env: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Files for the lease's own folder, and variables. Only these outrank a repository's config."""
    git, files, settings = terms.layout.git, {}, []
    if ignores is not None:
        files[_GIT_IGNORE] = ignores
        settings.append(f"'core.excludesfile={SANDBOX_HOME}/{_GIT_IGNORE}'")
    if terms.preset and git:
        files[_GIT_CONFIG] = git.identity()
        settings += ["'commit.gpgsign=false'"] if git.signs_commits else []
    given = env.get(_GIT_SETTINGS, "")
    return files, {_GIT_SETTINGS: " ".join([given, *settings]).strip()} if settings else {}


def seeds(terms: Terms) -> dict[str, str]:
    """By path, the files that a preset's home is given if it lacks them."""
    if terms.preset is None:
        return {}
    include = f"[include]\n\tpath = {SANDBOX_HOME}/{_GIT_CONFIG}\n"
    own = terms.preset["home_files"]
    files = own | {".gitconfig": include + own.get(".gitconfig", "")}
    return {str(plan.HOME / name): text for name, text in files.items()}
