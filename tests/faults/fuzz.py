"""atheris on each parser: python -m tests.faults.fuzz [SECONDS [PARSER]]"""

import concurrent.futures
import contextlib
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with (
    contextlib.redirect_stderr(io.StringIO()),
    atheris.instrument_imports(include=["omnigraph_cred", "omnigraph_credd"]),
):
    from tests.faults.parsers import PARSERS

seconds, name = [*sys.argv[1:], None, None][:2]
seconds = seconds or "40"
if name:
    check, samples = PARSERS[name]
    corpus = Path(sys.argv[3])
    for number, sample in enumerate(samples):
        (corpus / str(number)).write_bytes(sample)
    limits = [f"-max_total_time={seconds}", "-max_len=2048", "-timeout=10"]
    atheris.Setup([name, *limits, f"-artifact_prefix={corpus}/", str(corpus)], check)
    atheris.Fuzz()


def fuzz(name):
    """Whether it passed. Each runs in a process of its own, since atheris ends its process."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tests.faults.fuzz", seconds, name, folder]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
        if done.returncode:
            inputs = (path.read_bytes() for path in Path(folder).glob("*-*"))
            print(done.stdout[-2500:], *inputs, sep="\n")
    print(f"{name}: {'FAILED' if done.returncode else done.stdout.splitlines()[-1]}", flush=True)
    return done.returncode == 0


with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
    passed = list(pool.map(fuzz, PARSERS))
sys.exit(not all(passed))
