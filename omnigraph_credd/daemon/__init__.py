"""The process: its socket (`listener`, `connections`), its life, and the operations in `ops`."""
