"""What a request to an OmniGraph server means, release by release. Pure data and functions.

Begin at `contracts`, which has a route table for each release. `requests` finds a request's route
and fields, `reading` says what it needs, with `gq` for query text, and `pins` fills in a branch.
"""
