"""All that a client may import: frames, error codes, the socket's address.

`omnigraph-cred token` and the git helper load this package on every run, so it imports nothing
slow: not `typing`, `socket`, `pathlib` or `re`.
"""

VERSION = "0.1.0"
PROTOCOL = 1
