"""Reads a request, forwards it, and cleans the answer, for the gate, the proxy and a lease.

Begin at `relay`. `http_server` listens, `exchange` speaks HTTP to the caller, `upstream` adds the
token and forwards, and `cleaning` keeps that token out of the answer.
"""
