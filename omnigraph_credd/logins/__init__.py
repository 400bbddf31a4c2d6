"""Logging in, logging out and moving: each is one transaction over the config and the stores.

`token` and `sign_in` are the two ways in, and `login` has what they share.
"""
