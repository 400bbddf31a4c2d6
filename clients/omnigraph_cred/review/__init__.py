"""Reviewing a branch, and merging it. The rule: what a review shows is what the merge does.

Begin at `compare`, which finds the changes, and at `merge`. It knows nothing of a lease.
"""
