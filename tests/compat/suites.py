"""Runs each release's own tests and demo against today's programs.

Usage: python -m tests.compat.suites [VERSION [ARGUMENTS FOR PYTEST]]
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.compat.releases import RELEASES, ROOT, WORK

HERE = Path(__file__).parent
BIN = Path(sys.executable).parent
# These start today's programs quickly, and so have to know today's modules.
_FORKING = ("forked.py", "fork_server.py", "cheap_vault.py", "pidfd.py")
_LIBRARY_TESTS = "tests/clients/test_library.py"


def lay_out(release):
    """The release's files, in which its two packages have other names. See `plugin`."""
    folder = release.export(WORK / f"suite-{release}")
    (folder / "omnigraph_credd").rename(folder / "released_credd")
    (folder / "clients" / "omnigraph_cred").rename(folder / "released_cred")
    shutil.copy(HERE / "plugin.py", folder / "compat_plugin.py")
    (folder / "tests" / "oidc" / "node_modules").symlink_to(ROOT / "tests/oidc/node_modules")
    for name in _FORKING:
        shutil.copy(ROOT / "tests" / "support" / name, folder / "tests" / "support")
    return folder


def allow_differences(release, folder):
    """Rewrites the lines that must differ. Returns the arguments that leave whole tests out."""
    left_out = []
    listed = tomllib.loads((HERE / "differences.toml").read_text())
    for difference in listed.get(release.version, []):
        if "was" in difference:
            _rewrite(folder, difference)
        else:
            left_out += [f"--deselect={test}" for test in difference["tests"]]
    return left_out


def _rewrite(folder, difference):
    for test in difference["tests"]:
        file, _, name = test.partition("::")
        source = (folder / file).read_text()
        # A function reaches from its decorators to the two empty lines after it.
        parts = source.split("\n\n\n") if name else [source]
        (at,) = [n for n, part in enumerate(parts) if not name or f"def {name}(" in part]
        if difference["was"] not in parts[at]:
            sys.exit(f"error: differences.toml names a line that {test} does not have")
        parts[at] = parts[at].replace(difference["was"], difference["now"])
        (folder / file).write_text("\n\n\n".join(parts))


def passes(title, folder, command, **variables):
    print(f"== {title}", flush=True)
    env = os.environ | {"FORK": "1", "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | variables
    return subprocess.run(command, cwd=folder, env=env).returncode == 0


def passes_tests(title, folder, pytest, **variables):
    """A released test that is flaky can no longer be mended, so a failure gets a second run."""
    if passes(title, folder, pytest, **variables):
        return True
    again = [*pytest, "--last-failed", "--last-failed-no-failures=all"]
    return passes(f"{title}: those that failed, once more", folder, again, **variables)


def check(release, arguments):
    folder = lay_out(release)
    pytest = [sys.executable, "-m", "pytest", "-q", "-rfE", "-p", "compat_plugin"]
    pytest += ["-n", "4", "--dist", "worksteal", *allow_differences(release, folder)]
    if arguments:
        return passes(f"Tests of {release}", folder, pytest + arguments)
    results = [
        passes(f"The demo of {release}", folder, ["sh", "examples/demo.sh"]),
        passes_tests(f"The tests of {release}", folder, pytest),
        passes_tests(
            f"The library of {release}, with today's daemon",
            folder,
            [*pytest, _LIBRARY_TESTS],
            RELEASED_LIBRARY="1",
        ),
    ]
    return all(results)


def main(version=None, *arguments):
    chosen = [release for release in RELEASES if version in (None, release.version)]
    if not chosen:
        sys.exit(f"error: the releases are {', '.join(map(str, RELEASES))}")
    failed = [str(release) for release in chosen if not check(release, list(arguments))]
    if failed:
        sys.exit(f"error: something that worked in {' and '.join(failed)} no longer does")


if __name__ == "__main__":
    main(*sys.argv[1:])
