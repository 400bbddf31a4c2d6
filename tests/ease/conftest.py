import pytest

from tests.support.newer_server import NewerServer


@pytest.fixture
def server():
    """It knows the token `good`, and has the graphs `hr` and `kb`."""
    with NewerServer(token="good") as stand_in:
        yield stand_in
