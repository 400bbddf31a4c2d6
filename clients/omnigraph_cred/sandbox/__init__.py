"""The sandbox that keeps the real token out of an agent's reach. Begin at `bubblewrap.py`.

`protected_paths` knows what to hide and what to protect, and `plan` turns that into a `view` of
mounts. `syscalls` closes the ways out that are no files, and `first_process` runs inside, just
before the command.
"""
