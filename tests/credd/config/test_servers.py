from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.config.servers import Prefixes
from omnigraph_credd.core.endpoint import parse_url

paths = st.lists(st.sampled_from(["a", "b", "ab"]), max_size=4).map(tuple)


@given(st.sets(paths), paths)
def test_the_longest_prefix_of_whole_segments_wins(declared, asked):
    def endpoint(path):
        return parse_url("https://h.test/" + "/".join(path))

    index = Prefixes((endpoint(path), path) for path in declared)
    prefixes = sorted((path for path in declared if asked[: len(path)] == path), key=len)
    assert index.match(endpoint(asked)) == prefixes[-1:]
