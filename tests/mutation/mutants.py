"""The mutants of one file: its text with one small change each. Nothing is written to disk.

The changes are mutmut's, and a few more that take a guard or a part of one away. mutmut's own
command is not used, because it leaves tables, properties and other decorated code as they are.
"""

import collections
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import libcst as cst
import libcst.matchers as m
from libcst.metadata import MetadataWrapper, WhitespaceInclusivePositionProvider
from mutmut.mutation.mutators import mutation_operators

_FROM_MUTMUT = {
    "number",
    "name",
    "assignment.augmented",
    "operator.unary",
    "string.method.swap",
    "lambda",
    "keyword",
    "operator",
    "if_expression",
}
_NOT_RUN = m.OneOf(
    m.Annotation(),
    m.Expr(m.SimpleString()),
    m.If(m.Name("TYPE_CHECKING")),
    m.Subscript(m.Name("Literal")),
    # An assert only narrows a type.
    m.Assert(),
    # These two only save memory.
    m.Arg(keyword=m.Name("slots")),
    m.Assign([m.AssignTarget(m.Name("__slots__"))]),
)
_CONTEXT = 4


class Mutant(NamedTuple):
    path: Path
    line: int
    name: str
    """Its function and its change. Unlike the line, it outlasts an edit elsewhere in the file."""
    source: str


def _changes(node):
    """Pairs of a node and what takes its place."""
    for kind, name, operator in mutation_operators:
        if name in _FROM_MUTMUT and isinstance(node, kind):
            yield from ((node, changed) for changed in operator(node))
    match node:
        # mutmut only adds to a string, which a test that looks for a part of a message misses.
        case cst.SimpleString():
            yield node, node.with_changes(value=f'{node.prefix}"XX"')
        case cst.FormattedString():
            yield node, cst.SimpleString('"XX"', lpar=node.lpar, rpar=node.rpar)
        case cst.If() | cst.CompIf():
            yield node.test, cst.Name("False" if isinstance(node, cst.If) else "True")
        case cst.BooleanOperation():
            for kept in (node.left, node.right):
                yield node, kept.with_changes(lpar=[cst.LeftParen()], rpar=[cst.RightParen()])
        case cst.Expr(value=cst.Call()):
            yield node, cst.Pass()
        case cst.Tuple() | cst.List() | cst.Set() | cst.Dict() if len(node.elements) > 1:
            for element in node.elements:
                yield node, node.with_changes(elements=_without(node.elements, element))
        case cst.Call() if len(node.args) > 1:
            for argument in node.args:
                # To drop any other is only a TypeError, which says nothing about the tests.
                is_row = isinstance(argument.value, cst.Call)
                if argument.keyword or argument is node.args[-1] or is_row:
                    yield node, node.with_changes(args=_without(node.args, argument))


def _without(items, dropped):
    return [item for item in items if item is not dropped]


def _walk(node, scope):
    """Each node that is run, and the function, class or table that it is in."""
    if m.matches(node, _NOT_RUN):
        return
    if isinstance(node, cst.FunctionDef | cst.ClassDef):
        scope = (*scope, node.name.value)
    elif not scope and m.matches(node, m.Assign([m.AssignTarget(m.Name())])):
        scope = (node.targets[0].target.value,)
    yield node, ".".join(scope)
    for child in node.children:
        yield from _walk(child, scope)


def _difference(old, new):
    """Both texts on one line, without most of what they have in common."""
    old, new = (re.findall(r" ?(?:\w+|\S)", " ".join(text.split())) for text in (old, new))
    start = _in_common(old, new)
    end = _in_common(old[start:][::-1], new[start:][::-1])
    start, end = max(start - _CONTEXT, 0), max(end - _CONTEXT, 0)
    return " -> ".join("".join(words[start : len(words) - end]).strip() for words in (old, new))


def _in_common(old, new):
    return len(list(itertools.takewhile(bool, map(str.__eq__, old, new))))


def mutants_of(path):
    source = path.read_text()
    wrapper = MetadataWrapper(cst.parse_module(source))
    spans = wrapper.resolve(WhitespaceInclusivePositionProvider)
    line_starts = [0, *itertools.accumulate(len(line) + 1 for line in source.split("\n"))]
    seen = collections.Counter()
    for node, scope in _walk(wrapper.module, ()):
        for old, new in _changes(node):
            span = spans[old]
            start, end = (line_starts[at.line - 1] + at.column for at in (span.start, span.end))
            text = wrapper.module.code_for_node(new)
            name = f"{scope}: {_difference(source[start:end], text)}"
            seen[name] += 1
            if seen[name] > 1:
                name += f" #{seen[name]}"
            yield Mutant(path, span.start.line, name, source[:start] + text + source[end:])
