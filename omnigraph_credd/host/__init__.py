"""The daemon's edges: files, child processes, HTTP, the clock and the caller's environment."""
