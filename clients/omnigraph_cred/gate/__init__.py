"""`omnigraph-gate`: a relay in front of a server, whose judge is the daemon."""
