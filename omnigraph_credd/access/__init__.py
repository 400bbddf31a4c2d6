"""Who is this token, and may they do this? `guard.Guard` answers for one `gate.Gate`.

Answering never waits: files, keys and bundles are kept current in the background.
"""
