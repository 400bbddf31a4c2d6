"""The client's side of a lease: a relay, whose every request the daemon judges.

Begin at `held`. `agent`, `mcp`, `Client.lease` and `leases open` each hold a lease with that.
"""
