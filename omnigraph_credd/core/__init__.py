"""The promise: a secret goes only to the endpoint it belongs to. Nothing here does any I/O.

Read it in this order:

1. `endpoint`: when two URLs are the same place, and when one lies under another.
2. `secret`: a secret that can be read only by naming where it goes.
3. `trust`: which secrets belong to a URL.
4. `scope`: what a lease lets an agent do.
"""
