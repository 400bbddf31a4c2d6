"""Secrets at rest. `base.Store` is the interface, and `shelf.Shelf` joins the three stores."""
