"""The daemon that owns every secret and makes every decision.

Begin at `release.chain`, which decides whether a secret may go to an endpoint, and at
`daemon.ops`, which lists what a client can ask. Nothing in this package is a public Python API:
programs use `omnigraph_cred` or the socket.
"""
