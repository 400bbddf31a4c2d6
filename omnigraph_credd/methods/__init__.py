"""How a trusted server's own credential is had: `base.Method`, with a file or folder for each.

`sources` and `command` are the places that an `auth:` block can name.
"""
