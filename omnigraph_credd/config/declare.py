"""`login --url`: puts a server into the operator config, with its credential or not at all."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.endpoint import Endpoint
from omnigraph_credd.config.loader import Loader, parse_layer
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.model import OAuth
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_credd.config.edit import Editor


def operator_editor(source: Path, target: Path) -> Editor:
    """The operator's text, to be written to `target`. Blocks.

    The fallback file is never written, and a new `target` would hide it, so it is carried over.
    """
    from omnigraph_credd.config.edit import Editor

    data = files.read(source) or b""
    if source != target:
        there, here = (Operator.of(parse_layer("operator", p, data)) for p in (source, target))
        commands = (
            s.command for e in there.settings.servers.values() if e.auth for s in e.auth.sources
        )
        if there.layer.tree.data() != here.layer.tree.data() or any(commands):
            raise CredError(
                "bad_config",
                f"{source} is never written, and its paths or commands depend on its folder",
                f"make the change there by hand, or move the file to {target}",
            )
    return Editor(files.decode(source, data), Origin("operator", source))


def note_fallback(source: Path, target: Path, caller: Caller) -> None:
    if source != target:
        caller.warn(f"{source} was copied to {target}, which is read instead from now on")


@contextlib.asynccontextmanager
async def declaring(
    loader: Loader, caller: Caller, name: str, url: Endpoint, oauth: OAuth | None
) -> AsyncIterator[None]:
    """The new config is on the disk before the body runs, and takes effect only after it.

    In the other order, a failed login would leave an older, unbound token facing the new URL.
    """
    target = loader.operator_path

    def draft() -> files.Draft | None:
        editor = operator_editor(source, target)
        entry = ("servers", name)
        if declared is None or declared.endpoint != url:
            spellings = [key for key in ("url", "endpoint") if editor.has(*entry, key)]
            for key in spellings or ["url"]:
                editor.set((*entry, key), str(url))
        if oauth:
            block = {"issuer": oauth.issuer, "client_id": oauth.client_id}
            optional = {"scopes": list(oauth.scopes), "audience": oauth.audience}
            editor.set(
                (*entry, "auth"), {"oauth": block | {k: v for k, v in optional.items() if v}}
            )
        if not editor.changed:
            return None
        return files.Draft(target, editor.text().encode(), files.mode_of(target))

    declared = (await loader.load_operator(caller)).server(name)
    if declared and declared.endpoint == url and oauth is None:
        yield
        return
    async with loader.editing:
        source = loader.operator_source(caller)
        seen = files.stamp(source)
        declared = (await loader.load_operator(caller)).server(name)
        pending = await trio.to_thread.run_sync(draft)
        try:
            yield
            if pending and files.stamp(source) != seen:
                # Someone edited it while a keychain dialog was open.
                pending.discard()
                pending = await trio.to_thread.run_sync(draft)
            if pending:
                await trio.to_thread.run_sync(pending.commit)
                note_fallback(source, target, caller)
        finally:
            if pending:
                pending.discard()
