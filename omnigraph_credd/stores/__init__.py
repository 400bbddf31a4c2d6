"""Secrets at rest. `base.Store` is the interface, and `combined.Stores` joins the three."""
