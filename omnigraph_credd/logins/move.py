"""Moving credentials to another store, one at a time."""

from __future__ import annotations

from collections.abc import Sequence

from omnigraph_credd.host.caller import Caller
from omnigraph_credd.stores.change import changing
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain_item import AlteredItem
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Moved, StoreName


async def move(names: Sequence[str], to: StoreName, stores: Stores, caller: Caller) -> list[Moved]:
    """With no names, all of them."""
    caller.noted["source"] = to
    await stores.by_name[to].check_reachable(caller)
    moved: list[Moved] = []
    conflicts: list[CredError] = []
    for key in names or sorted(await stores.locations()):
        try:
            source = await _move_one(key, to, stores, caller)
        except CredError as error:
            # One credential that cannot move is no reason to leave the others in plain text.
            if not names and (error.code == "ambiguous" or isinstance(error, AlteredItem)):
                conflicts.append(error)
                continue
            if not names and error.code == "no_credential":
                continue
            if moved:
                caller.warn(f"{len(moved)} moved before this failure; run it again for the rest")
            raise
        if source != to:
            moved.append({"name": key, "from": source})
    if to == "file":
        caller.warn(f"{stores.file.path} is plain text")
    elif any(item["from"] == "file" for item in moved):
        caller.warn(
            "the `omnigraph` command reads only the file, so from now on run it through: "
            "omnigraph-cred exec --server NAME -- omnigraph …"
        )
    if conflicts:
        first = conflicts[0]
        raise CredError(first.code, f"{len(moved)} moved, but {first.message}", first.hint)
    return moved


async def _move_one(key: str, to: StoreName, stores: Stores, caller: Caller) -> StoreName:
    """Returns the store that it was in."""
    async with changing(stores, key, caller) as held:
        source = await held.move(to)
    if source is None:
        raise CredError(
            "no_credential",
            "nothing is stored under one of those names",
            "see: omnigraph-cred status",
        )
    return source
