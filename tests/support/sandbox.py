"""Fixtures for the tests that need the real sandbox."""

import pytest

from tests.support.lease import REAL, Agent, home_outside_tmp


@pytest.fixture
def home(request):
    yield from home_outside_tmp(forks=not request.node.get_closest_marker("afresh"))


@pytest.fixture
def confine(home, upstream):
    """Starts a shell in the sandbox."""
    home.login(token=REAL, url=upstream.url)
    return lambda *flags, **options: Agent(home, *flags, sandbox=True, **options)


@pytest.fixture
def strict(confine):
    return lambda *flags, **options: confine("--preset", "strict", *flags, **options)
