"""Faults. `make test` runs a quick part; `make soak` sets SOAK and runs them at length."""

import os

SOAK = bool(os.environ.get("SOAK"))
