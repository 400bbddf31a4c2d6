import pytest

from tests.compat.releases import RELEASES


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture
def old(home, release):
    """The variables with which a command runs the programs of that release."""
    return release.variables_for(home)
