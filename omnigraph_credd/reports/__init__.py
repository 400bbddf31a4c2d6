"""What `status`, `doctor`, `config view` and `config check` say.

A report changes nothing, runs no command source and no refresh, and lets no secret out.
"""
