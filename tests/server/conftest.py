import threading

import pytest


@pytest.fixture
def held(upstream):
    """Until it is set, the upstream holds each request that has the header X-Hold."""
    release = threading.Event()
    upstream.script = lambda seen: release.wait(60) and None if seen.headers["x-hold"] else None
    yield release
    release.set()
