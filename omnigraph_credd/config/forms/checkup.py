"""What `doctor` and `config check` have to say about `omnigraph` and its config. Blocks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from omnigraph_credd.config import document, newer, newer_targets
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.forms import refusals
from omnigraph_credd.config.forms.installed import InstalledRelease
from omnigraph_credd.conventions.findings import fine, warning
from omnigraph_credd.host import files
from omnigraph_credd.wire.messages import Finding

_CHECK = "omnigraph"
_SETUP = "run: omnigraph-cred setup omnigraph"


def _read(path: Path) -> tuple[str, Origin]:
    return files.decode(path, files.read(path) or b""), Origin("operator", path)


def notes(path: Path) -> list[str]:
    """What the releases that read this form of the file would refuse in it."""
    text, origin = _read(path)
    is_newer = newer.is_newer_form(document.parse(text, origin))
    find = refusals.of_newer_releases if is_newer else refusals.of_older_releases
    return list(find(text, origin))


def findings(path: Path, release: InstalledRelease | None) -> Iterator[Finding]:
    text, origin = _read(path)
    root = document.parse(text, origin)
    for name, target in root.entries_at("targets").items():
        program = newer_targets.our_helper_in(target.data())
        if program and not os.access(program, os.X_OK):
            yield warning(_CHECK, f"the target '{name}' runs {program}, which is gone", _SETUP)
    if release is None or not text:
        return
    if release.reads_targets:
        problem, fix = next(refusals.of_newer_releases(text, origin), None), _SETUP
    else:
        problem, fix = next(refusals.of_older_releases(text, origin), None), "correct that entry"
        if newer.is_newer_form(root):
            fix = f"upgrade omnigraph, or {_SETUP} --remove"
    if problem:
        yield warning(_CHECK, f"omnigraph {release} cannot use its config: {problem}", fix)
    else:
        yield fine(_CHECK, f"omnigraph {release} can read {path}")
