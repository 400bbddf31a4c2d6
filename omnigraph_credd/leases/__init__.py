"""The daemon's side of a lease: its terms, its life and its log. `core.scope` judges for it."""
