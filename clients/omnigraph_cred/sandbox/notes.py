"""What the user is told at the start: what will not work in there, and what only looks safe."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from omnigraph_cred.sandbox import protected_paths
from omnigraph_cred.sandbox.layout import Layout
from omnigraph_cred.sandbox.paths import links_to, real
from omnigraph_cred.sandbox.run_unasked import Survey
from omnigraph_cred.sandbox.view import MOST_ENTRIES, View

READ_ONLY_HOME = (
    "Your home is read-only for the command. For a tool that keeps a cache there, add "
    "--preset strict."
)


def warnings(layout: Layout, view: View, survey: Survey) -> Iterator[str]:
    yield from _about_folder(layout)
    yield from _about_git(layout, view)
    yield from _about_graphs(survey, view)
    yield from _remaining_risks(layout, view)
    for folder in view.cut_short:
        yield (
            f"the command sees only a part of {folder}: the folders that could hold a secret "
            f"have over {MOST_ENTRIES:,} entries; use --preset strict, which needs none of them"
        )


def _about_folder(layout: Layout) -> Iterator[str]:
    why_not = layout.why_not_writable(layout.folder)
    found = layout.folder.stat()
    if layout.folder == real(Path("/tmp")):
        yield "the command works in an empty /tmp of its own, and what it writes there is lost"
    elif why_not:
        yield f"the working directory is read-only for the command: {why_not}"
    elif os.geteuid() == 0 and found.st_uid != 0:
        yield (
            "in a sandbox root has no privileges, so the command cannot change another user's "
            f"checkout; run this as its owner (uid {found.st_uid})"
        )


def _about_git(layout: Layout, view: View) -> Iterator[str]:
    repository = layout.repository
    if repository is None or repository.is_of_dotfiles or layout.folder not in layout.changeable:
        return
    if not (view.is_writable(repository.data) and view.is_writable(repository.own_data)):
        flag = f"--allow-write {shlex.quote(str(repository.data))}"
        yield f"git cannot commit in there, since the repository's data is elsewhere; add {flag}"
    if repository.config.signs_commits:
        what_to_do = "they will be unsigned" if layout.is_closed else "use git commit --no-gpg-sign"
        yield (
            f"commits cannot be signed in there, with no gpg-agent or ssh-agent, so {what_to_do}; "
            "to sign them afterwards, run: git rebase --force-rebase --gpg-sign BASE"
        )


def _about_graphs(survey: Survey, view: View) -> Iterator[str]:
    for graphs in (cluster / "graphs" for cluster in survey.clusters):
        if view.is_writable(graphs):
            yield (
                "the command can change a graph's own files, with no lease and no review; "
                f"start it in another folder, or add --hide {shlex.quote(str(graphs))}"
            )


def _remaining_risks(layout: Layout, view: View) -> Iterator[str]:
    for path in layout.hidden:
        if not os.path.exists(path):
            yield f"--hide {shlex.quote(str(path))}: there is no such file or folder"
    project_file = [] if layout.is_closed else filter(None, [layout.project_file])
    guarded = [*map(Path, (*layout.secret_paths, *project_file))]
    guarded += protected_paths.session_sockets()
    for link in {link for path in guarded for link in links_to(path)}:
        if view.is_writable(link.parent):
            yield f"the command can replace the link {link}, and so mislead the next lease"
    for path in view.only_covered():
        yield (
            f"do not replace {path} while the command runs, as many editors do when they save: "
            "in a writable folder, it could read the new file before it is stopped"
        )
    on_path = [real(Path(each)) for each in os.get_exec_path() if os.path.isabs(each)]
    for folder in layout.writable:
        if any(each.is_relative_to(real(folder)) for each in on_path):
            yield f"{folder} holds programs on your PATH, which you would later run unconfined"
