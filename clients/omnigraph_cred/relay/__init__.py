"""Reads a request, has it judged, and forwards it. The gate and the proxy both use it.

Begin at `relay.Relay`. `front` listens, `exchange` speaks HTTP to the caller, `checkpoint` has the
request judged, and `upstream` forwards it.
"""
