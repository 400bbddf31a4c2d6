"""The one way out for a secret: `chain.Chain.release` turns a `Target` into its credential.

`git`, `helper` and `child` put that credential into the forms that other programs take.
"""
