"""What docs/architecture.md says of the source is true."""

import ast
import functools
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs/architecture.md").read_text()
PACKAGES = {"credd": ROOT / "omnigraph_credd", "clients": ROOT / "clients/omnigraph_cred"}
SOURCES = [path for package in PACKAGES.values() for path in package.rglob("*.py")]


@functools.cache
def all_nodes():
    trees = {str(path.relative_to(ROOT)): ast.parse(path.read_text()) for path in SOURCES}
    return [(file, node) for file, tree in trees.items() for node in ast.walk(tree)]


def nodes(kind):
    return [(file, node) for file, node in all_nodes() if type(node) is kind]


def files_that_use(*attributes):
    users = {file for file, node in nodes(ast.Attribute) if node.attr in attributes}
    return users - {"omnigraph_credd/core/secret.py"}


def files_listed_under(heading):
    section = GUIDE.partition(f"\n### {heading}\n")[2].partition("\n#")[0]
    rows = [line for line in section.splitlines() if line.startswith("|")]
    return set(re.findall(r"\]\(\.\./([\w/]+\.py)\)", "".join(rows)))


def test_the_guide_lists_each_file_that_binds_a_secret():
    built_by_hand = {
        file for file, call in nodes(ast.Call) if "BoundSecret" in ast.unparse(call.func)
    }
    assert built_by_hand == {"omnigraph_credd/core/secret.py"}
    assert files_that_use("bound_to") == files_listed_under("Who binds a secret")


def test_the_guide_lists_each_way_out():
    assert files_that_use("disclose") == files_listed_under("The ways out")


def test_the_guide_lists_each_file_that_reads_a_bare_secret():
    assert files_that_use("reveal", "_secret_text") == files_listed_under("Who reads a bare secret")


def only_narrows(test):
    """Whether a condition is of a form that tells mypy a type, and compares no values."""
    match test:
        case ast.BoolOp(op=ast.And(), values=parts):
            return all(map(only_narrows, parts))
        case ast.Compare(ops=[ast.IsNot()], comparators=[ast.Constant(value=None)]):
            return True
        case ast.Call(func=ast.Name(id="isinstance")) | ast.Name() | ast.Attribute():
            return True
    return False


def test_no_rule_rests_on_an_assert():
    """`python -O` removes them."""
    asserts = nodes(ast.Assert)
    assert [(file, n.lineno) for file, n in asserts if "/core/" in file] == []
    assert [(file, n.lineno) for file, n in asserts if not only_narrows(n.test)] == []


def test_no_two_classes_have_one_name():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("side", PACKAGES)
def test_tests_lie_in_the_folders_of_the_source(side):
    tests = ROOT / "tests" / side
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert len(folders) > 1
    assert [folder for folder in folders if not (PACKAGES[side] / folder).is_dir()] == []
