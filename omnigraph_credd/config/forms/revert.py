"""Undoes `convert`, and keeps whatever was added since."""

from __future__ import annotations

import contextlib
import itertools

from omnigraph_credd.config import document, newer, newer_targets
from omnigraph_credd.config.dialect import URL_SPELLINGS
from omnigraph_credd.config.edit import Editor, Verbatim
from omnigraph_credd.config.forms.convert import Conversion
from omnigraph_credd.config.operator_files import OperatorFiles, backups_of, move
from omnigraph_credd.wire.errors import CredError

# What releases before 0.14 read from the file.
_OLDER_SECTIONS = ("profiles", "clusters", "operator")
_OLDER_DEFAULTS = (
    "server",
    "store",
    "default_graph",
    "table_max_column_width",
    "table_cell_layout",
)
_OLDER_ALIAS_KEYS = ("server", "graph", "query", "args", "params", "format")


def revert(files: OperatorFiles, *, has_older_release: bool) -> None:
    """Blocks, to read the backups."""
    stock = files.stock
    if not stock.has("targets"):
        return
    older_texts = [text for text in backups_of(files.stock_path) if _is_older_form(text, files)]
    if _restore(files, older_texts):
        return
    ours = [name for name in stock.keys("targets") if _helper_of(stock, name)]
    others = [name for name in stock.keys("targets") if name not in ours]
    # A file that `omnigraph` 0.14 wrote to, or started with, has to stay one that it can read.
    goes_back = (
        (bool(older_texts) or has_older_release)
        and not stock.get("profiles")
        and all(
            newer_targets.provider_of(stock.get("targets", name)) == "anonymous" for name in others
        )
    )
    _take_targets(files, ours + others if goes_back else ours)
    if goes_back:
        _write_older_form(stock, files.own)


def was_converted(files: OperatorFiles) -> bool:
    """Whether the newer form is our doing. If no server could be a target, only a backup tells."""
    stock = files.stock
    if any(_helper_of(stock, name) for name in stock.keys("targets")):
        return True
    return any(_is_older_form(text, files) for text in backups_of(files.stock_path))


def _helper_of(stock: Editor, name: str) -> str | None:
    return newer_targets.our_helper_in(stock.get("targets", name))


def _is_older_form(text: str, files: OperatorFiles) -> bool:
    try:
        return not newer.is_newer_form(document.parse(text, files.stock.origin))
    except CredError:
        return False


def _restore(files: OperatorFiles, older_texts: list[str]) -> bool:
    """If converting a backup gives the files as they are, nothing has changed since."""
    stock, own = files.stock, files.own
    helper = next(filter(None, (_helper_of(stock, name) for name in stock.keys("targets"))), "")
    own_texts = ["", own.original, *backups_of(files.own_path)]
    for stock_text, own_text in itertools.product(older_texts, own_texts):
        with contextlib.suppress(CredError):
            trial = files.with_texts(stock_text, own_text)
            Conversion(trial, helper)
            if trial.texts() == (stock.original, own.original):
                stock.replace_text(stock_text)
                own.replace_text(own_text)
                return True
    return False


def _take_targets(files: OperatorFiles, names: list[str]) -> None:
    """Moves these targets to `credd.yaml`, as servers, with all that refers to them."""
    stock, own = files.stock, files.own
    for name in names:
        target, server = ("targets", name), ("servers", name)
        authority = (*target, "transport", "tls", "ca")
        if not own.has(*server, "endpoint"):
            move(stock, own, (*target, "endpoint"), (*server, "url"))
        move(stock, own, (*target, "default_graph"), (*server, "default_graph"))
        move(stock, own, (*authority, "file"), (*server, "ca_file"))
        if stock.get(*authority, "mode") == "replace" and not own.has(*server, "ca_only"):
            own.set((*server, "ca_only"), Verbatim("true"))
        if newer_targets.provider_of(stock.get(*target)) == "anonymous" and not own.has(
            *server, "auth"
        ):
            own.set((*server, "auth"), {"none": {}})
        stock.remove(*target)
    if stock.get("defaults", "target") in names:
        move(stock, own, ("defaults", "target"), ("defaults", "server"))
    for alias in stock.keys("aliases"):
        entry = ("aliases", alias)
        if stock.get(*entry, "target") in names:
            move(stock, own, (*entry, "target"), (*entry, "server"))
            move(stock, own, entry)
    for section in ("defaults", "aliases"):
        if not stock.get(section):
            stock.remove(section)


def _write_older_form(stock: Editor, own: Editor) -> None:
    stock.remove("targets")
    stock.remove("version")  # The older releases would warn of it on every command.
    for name in own.keys("servers"):
        for spelling in URL_SPELLINGS:
            move(own, stock, ("servers", name, spelling), ("servers", name, "url"))
    for key in _OLDER_DEFAULTS:
        move(own, stock, ("defaults", key))
    for section in _OLDER_SECTIONS:
        move(own, stock, (section,))
    for name in own.keys("aliases"):
        entry = ("aliases", name)
        if own.has(*entry, "server") and set(own.keys(*entry)) <= set(_OLDER_ALIAS_KEYS):
            move(own, stock, entry)
    for name in own.keys("servers"):
        if not own.get("servers", name):
            own.remove("servers", name)
    for section in own.keys():  # noqa: SIM118
        if not own.get(section):
            own.remove(section)
    if own.keys() == ["version"] and "#" not in own.original:
        own.replace_text("")
