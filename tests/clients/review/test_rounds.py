"""Random changes on both branches, on each release. `make interop` does it on the real one."""

import pytest

from tests.support.graph_servers import RELEASES
from tests.support.review import Branches, play_round


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("release", RELEASES)
def test_the_target_changes_by_exactly_what_the_review_showed(home, serve, release, seed):
    server = serve(release)
    server.page_size = 2
    play_round(home, Branches(server.url, "good", server.headers), seed)
