"""The plugin of `make quick`, which runs only the tests that need no daemon and no other process.

No test needs a mark for that. One that has a scratch `home` is left out, since a daemon serves it.
Any other is set aside at the moment that it would start a process. Property tests try a tenth of
their examples here.
"""

import sys

import pytest
from hypothesis import settings

_STARTS_A_PROCESS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"}
_running = None


def _keep_test_from_starting_a_process(event, _):
    if event in _STARTS_A_PROCESS and _running:
        _running.needs_a_process = True
        pytest.skip("it needs a process")


def pytest_sessionstart():
    sys.addaudithook(_keep_test_from_starting_a_process)
    settings.register_profile("quick", settings.get_profile("repeatable"), max_examples=20)
    settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    items[:] = [test for test in items if "home" not in test.fixturenames]
    items.reverse()  # The last ones read all the source, and nobody should wait for them alone.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global _running
    _running, item.needs_a_process = item, False
    try:
        return (yield)
    finally:
        _running = None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The code under test may have caught the skip, or wrapped it, and then failed for want of it."""
    report = yield
    if item.needs_a_process and report.outcome != "passed":
        report.outcome = "skipped"
        report.longrepr = __file__, 0, "it needs a process, so `make test` runs it"
    return report
