"""The protocol alone: the socket's address, frames, messages and error codes.

`omnigraph-cred token` and the git helper load all of it but `messages` on every run. So the rest
imports nothing slow: not `typing`, `socket`, `pathlib` or `re`.
"""

VERSION = "0.3.0"
PROTOCOL = 1

LONGEST_LEASE_SECONDS = 366 * 86400
PASSPHRASE_TRIES = 3
"""At a terminal, and in a dialog."""
DIALOG_SECONDS = 120
"""How long a person has for a dialog."""
STORES = {"keychain": "the keychain", "vault": "the vault", "file": "the credentials file"}
"""Each store's name in flags, config and messages, and what a sentence calls it."""
