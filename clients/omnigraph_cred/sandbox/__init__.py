"""The sandbox that keeps secrets out of an agent's reach. Begin at `sandbox.py`.

A `layout` says what the user asked for, and `plan` turns it into a `view` of mounts, which
`bubblewrap` starts. `first_process` runs inside, just before the command, and `mounter` adds the
mounts that bubblewrap cannot. `syscalls` closes the ways out that are no files.

`run_unasked` knows the files of a checkout that a person's tools run, and `protection` keeps those
as they are.
"""
