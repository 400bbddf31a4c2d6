import pytest

from tests.support.lease import REAL, Agent


@pytest.fixture
def lend(home, upstream):
    """Starts a lease on a server that the user has logged in to."""
    home.login(token=REAL, url=upstream.url)
    return lambda *flags, **options: Agent(home, *flags, **options)
