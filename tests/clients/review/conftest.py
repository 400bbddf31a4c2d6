import pytest

from tests.support.graph_servers import RELEASES


@pytest.fixture
def serve(home, request):
    """Starts a stand-in for a release. Its `main` has Ada, who knows Alan, and `work` has left it."""

    def start(release="0.8"):
        server = RELEASES[release](token="good").__enter__()
        request.addfinalizer(server.__exit__)
        server.graph.create("work")
        home.login(token="good", url=server.url)
        return server

    return start


@pytest.fixture(params=["0.8", "0.14"])
def server(serve, request):
    """One that has only exports, and one that has a diff."""
    return serve(request.param)


@pytest.fixture
def old(serve):
    return serve("0.8")


@pytest.fixture
def new(serve):
    return serve("0.14")
