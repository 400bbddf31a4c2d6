"""Prints the lowest version of each dependency that pyproject.toml allows, as pins for pip."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["aws"] + extras["mcp"]:
    floor = re.match(r"([\w-]+)>=([\d.]+)", requirement)
    if floor is None:
        sys.exit(f"error: '{requirement}' in pyproject.toml has no lowest version; add one with >=")
    print("==".join(floor.groups()))
