"""`vault`, `lock`, `unlock` and `move`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, json_option, read_secret
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import LockedError

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import StoreName


@click.group(epilog=example("omnigraph-cred vault init"))
def vault() -> None:
    """Keep secrets in an encrypted file, where there is no keychain."""


@vault.command(epilog=example("omnigraph-cred vault init && omnigraph-cred move --to vault"))
@json_option
def init() -> None:
    """Create the vault. New logins go there from then on.

    The passphrase comes from a prompt, or one line of standard input. It cannot be recovered.
    """
    result = daemon().call(op.VaultInit, passphrase=read_secret("New passphrase", confirm=True))
    base.report(result, f"Created the vault {result['path']}. It is unlocked.")


@vault.command(epilog=example("omnigraph-cred vault passwd"))
@json_option
def passwd() -> None:
    """Change the vault's passphrase.

    Without a terminal, standard input gives two lines: the old passphrase, then the new.
    """
    old = read_secret("Current passphrase")
    new = read_secret("New passphrase", confirm=True)
    base.report(
        daemon().call(op.VaultPasswd, passphrase=old, new_passphrase=new), "Changed the passphrase."
    )


@click.command(epilog=example("omnigraph-cred lock"))
@json_option
def lock() -> None:
    """Lock the vault, and drop every secret from memory."""
    base.report(daemon().call(op.Lock), "Locked.")


@click.command(epilog=example("omnigraph-cred unlock"))
@json_option
def unlock() -> None:
    """Unlock the vault and, on a desktop, the keychain.

    The passphrase comes from a prompt, or one line of standard input.
    """
    piped = "" if base.has_terminal() else read_secret("Passphrase")
    try:
        result = daemon().call(op.Unlock, passphrase=piped or None)
    except LockedError:
        if not base.has_terminal() or daemon().call(op.Info)["vault"] != "locked":
            raise
        result = daemon().call(op.Unlock, passphrase=read_secret("Passphrase"))
    names = " and the ".join(result["unlocked"])
    base.report(result, f"Unlocked the {names}." if names else "There is nothing to unlock.")


@click.command(
    epilog=example("omnigraph-cred move --to keychain", "omnigraph-cred move --to vault prod")
)
@click.option("--to", required=True, type=click.Choice(base.STORES), help="The store to move to.")
@click.argument("names", metavar="[NAME]...", nargs=-1, shell_complete=base.completes("servers"))
@json_option
def move(to: StoreName, names: tuple[str, ...]) -> None:
    """Move credentials, all of them by default, to another store.

    Each is copied and read back before its original is removed.
    """
    result = daemon().call(op.Move, to=to, names=names)
    lines = [
        f"Moved {item['name']} from the {item['from']} to the {to}." for item in result["moved"]
    ]
    base.report(result, *(lines or ["There was nothing to move."]))
