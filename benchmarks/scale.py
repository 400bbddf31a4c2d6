"""Does anything grow that should not, or faster than its job?"""

import contextlib
import itertools

from benchmarks.measure import asker, fill, medians, megabytes
from benchmarks.report import Row
from tests.support.home import Home, frame

BATCH = 100


def churn(home, raw, count):
    """Hits, misses and errors, each for a URL that is never seen again."""
    numbers = itertools.count()
    for _ in range(count // BATCH):
        urls = (
            f"https://s{n % 12}.test/{n}/{'..%2f' * (n % 7 == 0)}"
            for n in itertools.islice(numbers, BATCH)
        )
        requests = ({"v": 1, "op": "get", "url": url, "cwd": str(home.cwd)} for url in urls)
        raw.socket.sendall(b"".join(map(frame, requests)))
        assert any([raw.reply()["ok"] for _ in range(BATCH)])  # noqa: C419 (all must be read)


def at_size(home, count):
    fill(home, count)
    with home.raw() as raw:
        empty = megabytes(home.pid)
        get = asker(raw, itertools.repeat({"v": 1, "op": "get", "server": "s1"}))
        load = medians({"": get}, 1)[""]
        memory = megabytes(home.pid) - empty
        login = {"v": 1, "op": "store", "server": "s1", "store": "file"}
        store = asker(raw, (login | {"token": str(n)} for n in itertools.count()))
        return 1e3 * load, 1e3 * medians({"": store}, 15)[""], memory


def growth(home):
    fill(home, 10)
    with home.raw() as raw:
        churn(home, raw, 20_000)
        before = megabytes(home.pid)
        churn(home, raw, 1_000_000)
        yield Row("memory added by a million requests", megabytes(home.pid) - before, "MB")
    sizes = []
    for count in (1_000, 10_000):
        with contextlib.closing(Home(home.root / str(count))) as own:
            own.env["PATH"] = home.env["PATH"]
            sizes.append(at_size(own, count))
    names = (("reading the files", "ms", None), ("one login", "ms", 10), ("memory", "MB", None))
    for (name, unit, goal), small, large in zip(names, *sizes, strict=True):
        yield Row(f"10,000 credentials: {name}", large, unit, "with 1,000", small, goal)
    yield Row("10,000 credentials: the time of one login", sizes[1][1], "ms", at_most=167)
