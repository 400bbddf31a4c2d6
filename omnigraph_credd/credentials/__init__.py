"""Finds the secret for a `Target`. Begin at `finder`.

`for_helper` and `for_exec` put it into the forms that other programs take.
"""
