"""The files of a first graph, from a template. None is ever written over."""

from __future__ import annotations

import importlib.resources
import os
from pathlib import Path

import yaml

from omnigraph_cred.cli.local_server import LOG
from omnigraph_credd.wire.errors import CredError

_MADE_LATER = ("queries", "graphs", "__cluster", LOG)
_MARK = "quickstart"
"""The name in `cluster.yaml` by which a folder is known to be one of ours."""


def files_of(template: str) -> dict[str, str]:
    def read(path: str) -> str:
        shipped = importlib.resources.files("omnigraph_cred").joinpath(f"templates/{path}")
        return shipped.read_text("utf-8").replace("GRAPH_ID", template)

    return {
        "schema.pg": read(f"{template}/schema.pg"),
        "data.jsonl": read(f"{template}/data.jsonl"),
        f"queries/{template}.gq": read(f"{template}/queries.gq"),
        "policy.yaml": read("common/policy.yaml"),
        "server.policy.yaml": read("common/server.policy.yaml"),
        "AGENTS.md": read("common/AGENTS.md") + read(f"{template}/task.md"),
        ".gitignore": read("common/gitignore"),
        "cluster.yaml": read("common/cluster.yaml"),
    }


def write(folder: Path, template: str) -> list[str]:
    """Returns the names of the files."""
    texts = files_of(template)
    in_the_way = [name for name in (*texts, *_MADE_LATER) if os.path.lexists(folder / name)]
    if in_the_way:
        raise CredError(
            "usage",
            f"{folder / in_the_way[0]} already exists, so nothing was written",
            "name another folder: omnigraph-cred quickstart FOLDER",
        )
    (folder / "queries").mkdir(parents=True)
    for name, text in texts.items():
        with (folder / name).open("x", encoding="utf-8") as file:
            file.write(text)
    return list(texts)


def graph_in(folder: Path) -> str | None:
    """The id of the graph that an earlier run wrote there, if one did."""
    path = folder / "cluster.yaml"
    try:
        cluster = yaml.load(path.read_bytes(), yaml.BaseLoader) if path.is_file() else None
    except yaml.YAMLError:
        hint = f"to see why, run: omnigraph cluster validate --config {folder}"
        raise CredError("bad_config", f"{path} is not valid YAML", hint) from None
    match cluster:
        case {"metadata": {"name": name}, "graphs": dict(graphs)} if name == _MARK and graphs:
            return str(next(iter(graphs)))
    return None
