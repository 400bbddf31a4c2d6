"""The daemon that owns every secret and makes every decision.

Begin at `core`, which decides what may go to an endpoint, and at `wire.messages`, which lists what
a client can ask. Nothing in this package is a public Python API: programs use `omnigraph_cred` or
the socket.
"""
