"""The sandbox that keeps the real token out of an agent's reach. Begin at `bubblewrap.py`.

`places` knows what to hide and what to protect, `view` turns that into mounts, `syscalls` closes
the ways out that are no files, and `first_process` runs inside, just before the command.
"""
