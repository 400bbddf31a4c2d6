"""From flags and config to one frozen `Target`.

`matching` and `from_flags` find where a request would go, and note who chose each part. `checks`
looks at the result once, and is the only maker of a `Target`. `targets` has the few ways in which
callers name one, each of which ends in that check.
"""
