"""Fails if a mutant of the core survives with no reason, or over a tenth of another part's do."""

import argparse
import json
import sys
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

from tests.mutation.mutants import mutants_of
from tests.mutation.runner import KILLED, SURVIVED, Runner

REASONS = Path("tests/mutation/reasons.toml")
LAST_KILLED = Path(sys.prefix, "killed-mutants")


class Part(NamedTuple):
    files: list[Path]
    tests: list[str]
    """Arguments for pytest."""


def _api(*names):
    return [Path(f"clients/omnigraph_cred/omnigraph_api/{name}.py") for name in names]


def _api_tests(*names):
    return [f"tests/clients/omnigraph_api/test_{name}.py" for name in names]


PARTS = {
    "core": Part(sorted(Path("omnigraph_credd/core").glob("[!_]*.py")), ["tests/credd/core"]),
    "policy": Part(
        [Path("omnigraph_credd/gate/policy/rules.py")], ["tests/credd/gate/policy/test_rules.py"]
    ),
    "routes": Part(_api("routes", "requests", "needs"), _api_tests("routes", "requests", "needs")),
    # The test that dresses each statement at random takes too long to run for every mutant.
    "gq": Part(_api("gq", "gq_tokens"), [*_api_tests("gq"), "-k", "not no_dress"]),
}


def try_file(runner, path, again):
    """How many mutants died, and those that did not. One that cannot be loaded is not counted."""
    mutants = list(mutants_of(path))
    record = LAST_KILLED / f"{path.parent.name}.{path.stem}.json"
    known = json.loads(record.read_text()) if again and record.exists() else {}
    untried = [mutant for mutant in mutants if known.get(mutant.name, SURVIVED) == SURVIVED]
    known |= zip((mutant.name for mutant in untried), runner.outcomes(path, untried), strict=True)
    LAST_KILLED.mkdir(exist_ok=True)
    record.write_text(json.dumps(known))
    killed = sum(known[mutant.name] == KILLED for mutant in mutants)
    return killed, [mutant for mutant in mutants if known[mutant.name] == SURVIVED]


def try_part(name, reasons, again):
    """Prints the survivors as lines for the file of reasons. Returns a summary, and the errors."""
    started = time.monotonic()
    runner = Runner(PARTS[name].tests)
    killed, survived, unexplained, errors = 0, 0, 0, []
    for path in PARTS[name].files:
        died, survivors = try_file(runner, path, again)
        killed += died
        survived += len(survivors)
        unused = dict(reasons.get(str(path), {}))
        print(f'\n["{path}"]  # {died} killed, {len(survivors)} survived')
        for mutant in survivors:
            reason = unused.pop(mutant.name, "").strip()
            unexplained += not reason
            print(f"{_quoted(mutant.name)} = {_quoted(reason)}  # line {mutant.line}")
        errors += [f"{path} has no survivor {key!r}; remove it from {REASONS}" for key in unused]
    if name == "core" and unexplained:
        errors.append(f"{unexplained} survive in core; add a test, or a reason to {REASONS}")
    if name != "core" and survived * 9 > killed:
        errors.append(f"fewer than nine in ten die in {name}; add tests for its survivors")
    summary = (
        f"{name}: {killed} of {killed + survived} killed ({killed / (killed + survived):.1%}), "
        f"{unexplained} survive with no reason, {time.monotonic() - started:.0f} s"
    )
    return summary, errors


def _quoted(text):
    return json.dumps(text, ensure_ascii=False) if "'" in text else f"'{text}'"


def main():
    parser = argparse.ArgumentParser(prog="make mutate ARGS=", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--again", action="store_true", help="skip the mutants that died last time")
    arguments = parser.parse_args()
    if not PARTS.keys() >= set(arguments.parts):
        parser.error(f"the parts are {', '.join(PARTS)}")
    # Each fork loads the tests again, and would otherwise compile them again too.
    sys.dont_write_bytecode = False
    reasons = tomllib.loads(REASONS.read_text())
    files = {str(path) for part in PARTS.values() for path in part.files}
    errors = [f"{path} is in no part; remove it from {REASONS}" for path in reasons.keys() - files]
    results = [try_part(name, reasons, arguments.again) for name in arguments.parts or PARTS]
    print()
    for summary, more_errors in results:
        print(summary)
        errors += more_errors
    sys.exit("\n".join(f"error: {error}" for error in errors) or 0)


try:
    main()
except KeyboardInterrupt:
    sys.exit(130)
