"""All that a client may import: frames, messages, error codes, the socket's address.

`omnigraph-cred token` and the git helper load `address`, `errors`, `frames`, `op`, `text` and
`variables` on every run. So those import nothing slow: not `typing`, `socket`, `pathlib` or `re`.
"""

VERSION = "0.3.0.dev0"
PROTOCOL = 1

PASSPHRASE_TRIES = 3
"""At a terminal, and in a dialog."""
DIALOG_SECONDS = 120
"""How long a person has for a dialog."""
