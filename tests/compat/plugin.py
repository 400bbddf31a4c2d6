"""A pytest plugin that points the tests of a release at today's programs and library.

A release's tests also import its private modules, which may since have moved. Those imports get
the release's own copy, which lies beside the tests as `released_credd` and `released_cred`.
"""

import builtins
import os

import omnigraph_cred

_usual_import = builtins.__import__
_USES_RELEASED_LIBRARY = bool(os.environ.get("RELEASED_LIBRARY"))


def _import(name, globals=None, locals=None, fromlist=(), level=0):
    importer = (globals or {}).get("__name__") or ""
    if name.startswith("omnigraph_cred") and _gets_released_copy(importer, name, fromlist):
        name = name.replace("omnigraph_", "released_", 1)
    return _usual_import(name, globals, locals, fromlist, level)


def _gets_released_copy(importer, name, fromlist):
    if importer.startswith("released_cred"):
        return True
    if not importer.startswith(("tests.", "faults.")):
        return False
    is_public = name == "omnigraph_cred" and set(fromlist or ()) <= set(omnigraph_cred.__all__)
    return _USES_RELEASED_LIBRARY or not is_public


builtins.__import__ = _import


def pytest_collection_modifyitems(config, items):
    chosen = [item for item in items if _is_black_box(item)]
    config.hook.pytest_deselected(items=[item for item in items if not _is_black_box(item)])
    items[:] = chosen


def _is_black_box(item):
    """`home` runs the installed programs, and `local` calls a daemon's insides."""
    return "home" in item.fixturenames and "local" not in item.fixturenames
