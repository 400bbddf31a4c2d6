"""Secrets at rest. `base.SecretStore` is the interface, and `combined.Stores` joins them all.

A new store needs a file here, a line in `Stores.by_name`, and its name in `wire.STORES`.
"""
