"""Runs a part's tests against each mutant, in a fork of a process that has loaded everything else.

The fork loads the mutant from memory, so the checkout is never changed.
"""

import gc
import importlib.util
import math
import multiprocessing
import os
import resource
import signal
import sys
import time

import grimp
import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.mutation.mutants import Mutant

SURVIVED, KILLED, UNLOADABLE = range(3)
_MAX_MEMORY = 4 << 30
# conftest.py would load most of the product, and a unit test needs none of its fixtures.
_PYTEST = ["-x", "--noconftest", "--assert=plain", "--disable-plugin-autoload"]
_PYTEST += ["-p", "no:cacheprovider", "-W", "ignore::pytest.PytestWarning"]
_SILENT = ["--tb=no", "--capture=no", "-p", "no:logging", "-p", "no:faulthandler"]


class Runner:
    """It is a pytest plugin too, which tries first the tests that killed the latest mutants."""

    def __init__(self, tests):
        self._tests = tests
        self._seconds = {}
        self._last_kill = {}
        settings.register_profile(
            "mutation",
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.explicit, Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        settings.load_profile("mutation")
        if pytest.main([*_PYTEST, "-q", *tests], plugins=[self]):
            sys.exit("error: the tests fail with no mutant; they must pass without conftest.py")
        # A fork writes to these, and later forks read them.
        self._last_kill = {test: multiprocessing.RawValue("d") for test in self._seconds}
        self._imports = grimp.build_graph(
            "omnigraph_credd", "omnigraph_cred", exclude_type_checking_imports=True, cache_dir=None
        )

    def pytest_collection_modifyitems(self, items):
        def rank(item):
            last_kill = self._last_kill.get(item.nodeid)
            return -getattr(last_kill, "value", 0), self._seconds.get(item.nodeid, 0)

        items.sort(key=rank)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        if call.when == "call":
            self._seconds[item.nodeid] = call.duration
        if call.excinfo and self._last_kill and call.excinfo.type is not pytest.skip.Exception:
            if item.nodeid in self._last_kill:
                self._last_kill[item.nodeid].value = time.monotonic()
            os._exit(KILLED)

    def outcomes(self, path, mutants):
        """For the mutants of one file, in their order."""
        module = ".".join(path.with_suffix("").parts).removeprefix("clients.")
        stale = {module, *self._imports.find_downstream_modules(module)}
        stale |= {name for name in sys.modules if name.startswith("tests.")}
        gc.collect()
        gc.freeze()
        # If loading afresh broke the tests by itself, every mutant would seem to die.
        unchanged = Mutant(path, 0, "", path.read_text())
        _, status, usage = os.wait4(self._start(unchanged, module, stale, 600), 0)
        if status:
            sys.exit(f"error: the tests fail when {module} is loaded afresh, with no change")
        limit = 1 + 2 * (usage.ru_utime + usage.ru_stime)
        waiting, running, outcomes = mutants[::-1], {}, {}
        while waiting or running:
            if waiting and len(running) < os.cpu_count():
                mutant = waiting.pop()
                running[self._start(mutant, module, stale, limit)] = mutant
                continue
            pid, status = os.wait()
            # A mutant that loops is ended by a signal.
            code = os.waitstatus_to_exitcode(status)
            outcomes[running.pop(pid)] = code if code in (SURVIVED, UNLOADABLE) else KILLED
        return [outcomes[mutant] for mutant in mutants]

    def _start(self, mutant, module, stale, cpu_seconds):
        sys.stdout.flush()
        if pid := os.fork():
            return pid
        outcome = UNLOADABLE
        try:
            _confine(cpu_seconds)
            _forget(stale)
            _load(module, mutant)
            outcome = KILLED
            if not pytest.main([*_PYTEST, *_SILENT, *self._tests], plugins=[self]):
                outcome = SURVIVED
        finally:
            os._exit(outcome)


def _confine(cpu_seconds):
    """The limit is on processor time, so that a busy machine changes no outcome."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(cpu_seconds),) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)


def _forget(modules):
    for name in modules & sys.modules.keys():
        del sys.modules[name]
        package, _, attribute = name.rpartition(".")
        if package in sys.modules:
            vars(sys.modules[package]).pop(attribute, None)


def _load(name, mutant):
    spec = importlib.util.spec_from_file_location(name, mutant.path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    exec(compile(mutant.source, mutant.path, "exec"), vars(module))
