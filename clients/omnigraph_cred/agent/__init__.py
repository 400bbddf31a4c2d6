"""`omnigraph-cred agent`. Begin at `run`.

`terms` joins a preset and the flags. `network` is a closed sandbox's one way out, and `keys` lends
it a model without giving it the key.
"""
