"""`omnigraph-cred agent`: a command in a sandbox, beside a lease. Begin at `run`."""
