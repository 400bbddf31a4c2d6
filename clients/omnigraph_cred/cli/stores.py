"""`vault`, `lock`, `unlock` and `move`."""

from __future__ import annotations

from collections.abc import Iterator

import click

from omnigraph_cred import _prompt
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, read_secret
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.wire import STORES, op
from omnigraph_credd.wire.errors import LockedError

_READABLE = {
    "file": "in the credentials file, as plain text",
    "keychain": "in the keychain, until you lock that on your desktop",
    "env": "in a variable",
    "env_file": "in the dotenv file that the config names",
    "auth.env": "in the variable that the config names",
    "auth.file": "in the file that the config names",
    "auth.command": "from the command that the config names",
    "auth.keychain": "in the keychain item that the config names",
}


@click.group(epilog=example("omnigraph-cred vault init"))
def vault() -> None:
    """Keep secrets in an encrypted file, where there is no keychain."""


@base.command("omnigraph-cred vault init && omnigraph-cred move --to vault", group=vault)
def init() -> None:
    """Create the vault. New logins go there from then on.

    The passphrase comes from a prompt, or one line of standard input. It cannot be recovered.
    """
    result = daemon().call(op.VaultInit, passphrase=read_secret("New passphrase", confirm=True))
    base.report(result, f"Created the vault {result['path']}. It is unlocked.")


@base.command("omnigraph-cred vault passwd", group=vault)
def passwd() -> None:
    """Change the vault's passphrase.

    Without a terminal, standard input gives two lines: the old passphrase, then the new.
    """
    old = read_secret("Current passphrase")
    new = read_secret("New passphrase", confirm=True)
    base.report(
        daemon().call(op.VaultPasswd, passphrase=old, new_passphrase=new), "Changed the passphrase."
    )


@base.command("omnigraph-cred lock")
def lock() -> None:
    """Lock the vault, and drop every secret from memory.

    Credentials that are not in the vault stay readable, and are listed.
    """
    result = daemon().call(op.Lock)
    base.report(result, *_about_lock(result))


def _about_lock(result: op.LockReply) -> Iterator[str]:
    by_source: dict[str, list[str]] = {}
    for item in result.get("readable", ()):  # A daemon of release 0.1.0 does not say.
        by_source.setdefault(item["source"], []).append(item["name"])
    if not by_source:
        yield "Locked."
        return
    yield "Locked the vault." if result["vault"] else "There is no vault to lock."
    yield "These stay readable:"
    for source, names in by_source.items():
        where = _READABLE.get(source) or f"in {STORES[source]}"
        yield f"  {listing(names)}: {where}"
    if by_source.keys() & STORES.keys():
        first = "" if result["vault"] else "omnigraph-cred vault init && "
        yield "To have `lock` cover what is stored, run:"
        yield f"  {first}omnigraph-cred move --to vault"


@base.command("omnigraph-cred unlock")
def unlock() -> None:
    """Unlock the vault and, on a desktop, the keychain.

    The passphrase comes from a prompt, one line of standard input, or else a dialog.
    """
    piped = "" if base.has_terminal() else read_secret("Passphrase")
    try:
        if piped:
            result = daemon().call(op.Unlock, passphrase=piped)
        else:
            result = daemon().call(op.Unlock, interactive=True, dialog=not base.has_terminal())
    except LockedError:
        if not base.has_terminal() or daemon().call(op.Info)["vault"] != "locked":
            raise
        result = _prompt.with_tries(
            lambda: read_secret("Passphrase"),
            lambda typed: daemon().call(op.Unlock, passphrase=typed),
        )
    names = " and the ".join(result["unlocked"])
    base.report(result, f"Unlocked the {names}." if names else "There is nothing to unlock.")


@base.command("omnigraph-cred move --to keychain", "omnigraph-cred move --to vault prod")
@click.option("--to", required=True, type=click.Choice(tuple(STORES)), help="The store to move to.")
@click.argument("names", metavar="[NAME]...", nargs=-1, shell_complete=base.completes("servers"))
def move(to: op.StoreName, names: tuple[str, ...]) -> None:
    """Move credentials, all of them by default, to another store.

    Each is copied and read back before its original is removed.
    """
    result = daemon().call(op.Move, to=to, names=names)
    lines = [
        f"Moved {item['name']} from the {item['from']} to the {to}." for item in result["moved"]
    ]
    base.report(result, *(lines or ["There was nothing to move."]))
