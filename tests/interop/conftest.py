import pytest

from tests.interop import keycloak as real_keycloak
from tests.support.home import Home
from tests.support.real_server import RealServer, with_omnigraph


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("omnigraph"))
    try:
        yield RealServer(home)
    finally:
        home.close()


@pytest.fixture(scope="module")
def keycloak(tmp_path_factory):
    with real_keycloak.running(tmp_path_factory.mktemp("keycloak")) as running:
        yield running


@pytest.fixture
def home(home):
    return with_omnigraph(home)
