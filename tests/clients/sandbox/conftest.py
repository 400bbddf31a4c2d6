from tests.support.sandbox import confine, home, strict  # noqa: F401
