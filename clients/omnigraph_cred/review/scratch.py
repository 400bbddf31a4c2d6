"""Branches that a review or a merge makes for a moment. The daemon knows of each before it exists,
so that the next review can remove one that a crash has left.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import re
import secrets
import time
from collections.abc import Iterator

from omnigraph_cred import _report
from omnigraph_cred.console.base import daemon
from omnigraph_cred.review.graph import RemoteGraph, is_denied
from omnigraph_credd.conventions.system import is_own_process
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

# A request that Ctrl-C has cut off may still be using the branch.
_PAUSES_BEFORE_DELETING = (0, 0.5, 2)


@contextlib.contextmanager
def scratch_copy(graph: RemoteGraph, source: str) -> Iterator[str]:
    if graph.scratch_denial:
        raise graph.scratch_denial
    name = f"review-scratch-{_user()}-{secrets.token_hex(4)}"
    daemon().call(op.BranchMade, url=graph.url, name=name, is_scratch=True)
    was_denied = False
    try:
        try:
            graph.create(name, source)
        except CredError as error:
            was_denied = is_denied(error)
            raise
        yield name
    finally:
        if was_denied:
            daemon().call(op.BranchGone, url=graph.url, name=name)
        else:
            _remove(graph, name)


def remove_leftovers(graph: RemoteGraph) -> None:
    """Those whose process has gone. The newest goes first, since it may depend on another."""
    for record in reversed(graph.known()["branches"]):
        if record["scratch_of"] and not is_own_process(record["scratch_of"]):
            _remove(graph, record["name"])


def _remove(graph: RemoteGraph, name: str) -> None:
    for pause in _PAUSES_BEFORE_DELETING:
        time.sleep(pause)
        try:
            _delete_if_there(graph, name)
            daemon().call(op.BranchGone, url=graph.url, name=name)
            return
        except CredError as error:
            failure = error
            if is_denied(error):
                graph.scratch_denial = error
                break
    _report.warn(f"the scratch branch '{name}' is left, until the next review: {failure}")


def _delete_if_there(graph: RemoteGraph, name: str) -> None:
    try:
        graph.delete(name)
    except CredError as refusal:
        try:
            graph.history(name)
        except CredError as error:
            if error.code == "unknown_branch":
                return
        raise refusal


def _user() -> str:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):
        name = ""
    return re.sub("[^A-Za-z0-9_]", "", name)[:32] or str(os.getuid())
