"""`omnigraph-cred mcp`: a lease's graph as tools, on the official SDK. Begin at `server`.

It is a client of a lease like any other, and so can do nothing that the lease forbids.
"""
