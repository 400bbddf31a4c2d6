"""Holds a reply against its type in `wire.messages`."""

import typing

import msgspec

from omnigraph_credd.daemon.ops import OPERATIONS


def reply_type(op):
    (base,) = OPERATIONS[op].request.__orig_bases__
    return typing.get_args(base)[0]


def check_type(op, reply):
    """msgspec cannot tell two kinds of map apart, so each kind of a union is tried."""
    kind = reply_type(op)
    if op == "config_view" and "resolved" in reply:
        kind = typing.get_type_hints(kind)["resolved"]
        reply = reply["resolved"]
    elif op == "config_view":
        kind = typing.get_type_hints(kind)["origins"]
        return msgspec.convert(reply.get("origins", []), kind)
    problems = []
    for candidate in typing.get_args(kind) or [kind]:
        try:
            return msgspec.convert(reply, candidate)
        except msgspec.ValidationError as problem:
            problems.append(problem)
    raise AssertionError(f"the reply to {op} is not of its type: {problems}")
