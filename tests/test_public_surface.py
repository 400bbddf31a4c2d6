"""What programs may rely on. tests/public_surface.txt only ever gains lines."""

import dataclasses
import inspect
import typing

import click
import msgspec

import omnigraph_cred
from omnigraph_cred.cli import cli
from omnigraph_cred.gate.cli import cli as gate_cli
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS
from omnigraph_credd.daemon.ops import OPERATIONS
from omnigraph_credd.wire import errors, messages, op
from omnigraph_credd.wire.messages import Envelope, Request
from scripts.man_pages import subcommands
from tests.support.home import ROOT
from tests.support.replies import reply_type
from tests.support.tour import FREE, KEYED, Tour, fields_in

PINNED = set((ROOT / "tests" / "public_surface.txt").read_text().splitlines())
ENVELOPE = {"id", "ok", "warnings"}


def python_names():
    for name in omnigraph_cred.__all__:
        yield f"python {name}"
        thing = getattr(omnigraph_cred, name)
        if dataclasses.is_dataclass(thing):
            names = [field.name for field in dataclasses.fields(thing)]
            names += [key for key, value in vars(thing).items() if isinstance(value, property)]
            yield from (f"python {name}.{each}" for each in names if each[0] != "_")
        elif name in ("Client", "AsyncClient", "Auth"):
            for method, function in vars(thing).items():
                if method == "__init__" or (name != "Auth" and method[0] != "_"):
                    yield f"python {name}.{method}"
                    for number, parameter in enumerate(
                        inspect.signature(function).parameters.values()
                    ):
                        place = "*" if parameter.kind is parameter.KEYWORD_ONLY else number
                        default = (
                            ""
                            if parameter.default is parameter.empty
                            else f"={parameter.default!r}"
                        )
                        if number:
                            yield f"python {name}.{method} {place}:{parameter.name}{default}"


def flags(command, path):
    yield f"command {path}"
    for parameter in command.params:
        choices = parameter.type.choices if isinstance(parameter.type, click.Choice) else ()
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            yield f"command {path} {spelling if spelling[0] == '-' else spelling.upper()}"
            yield from (f"command {path} {spelling}={choice}" for choice in choices)
    for name, child in subcommands(command).items():
        yield from flags(child, f"{path} {name}")


def operations():
    yield from (f"socket * {name}" for name in Request.__struct_fields__)
    for name in OPERATIONS:
        yield f"socket {name}"
        for field in msgspec.structs.fields(OPERATIONS[name].request):
            if field.name not in Request.__struct_fields__:
                yield f"socket {name} {field.name}{' (required)' * field.required}"


def typed_fields(kind, path=""):
    """As `fields_in`, from a type."""
    name = path.rpartition(".")[2]
    if name in FREE:
        return
    if typing.is_typeddict(kind):
        for key, child in typing.get_type_hints(kind).items():
            below = f"{path}.{key}".lstrip(".")
            yield below
            yield from typed_fields(child, below)
    elif typing.get_origin(kind) is dict:
        assert name in KEYED, path
        yield from typed_fields(typing.get_args(kind)[1], f"{path}.*")
    else:
        for argument in typing.get_args(kind):
            yield from typed_fields(argument, path)


def replies():
    yield from (f"reply * {path}" for path in typed_fields(Envelope))
    for name in OPERATIONS:
        yield from (f"reply {name} {path}" for path in typed_fields(reply_type(name)))


def surface():
    yield from python_names()
    yield from flags(cli, "omnigraph-cred")
    yield from flags(gate_cli, "omnigraph-gate")
    yield from (
        f"exit {kind.exit_code} {code} {kind.__name__}" for code, kind in errors._KINDS.items()
    )
    yield from operations()
    yield from replies()
    for contract in CONTRACTS.values():
        yield from (
            f"route {r.method} {r.path}" for r in contract.root.routes + contract.graph.routes
        )


def test_nothing_public_has_gone_and_nothing_became_public_by_accident():
    now = set(surface())
    assert PINNED - now == set(), "these were promised"
    assert now - PINNED == set(), "if these are meant to be public for good, add them to the list"


def test_a_real_daemon_sends_each_pinned_field_of_each_reply_and_no_other(home):
    toured = Tour(home).replies
    assert {name for name, _ in toured} == set(OPERATIONS)
    sent = {
        f"reply {name if reply.get('ok') and path not in ENVELOPE else '*'} {path}"
        for name, reply in toured
        for path in fields_in(reply)
    }
    assert sent == {line for line in PINNED if line.startswith("reply ")}


def test_each_operation_is_declared_with_the_request_that_it_is_given():
    """mypy ties a handler's reply to its request's class, but cannot tie its parameter too."""
    for name in OPERATIONS:
        request, run, *_ = OPERATIONS[name]
        assert typing.get_type_hints(run)["request"] is request
        assert getattr(messages, request.__name__) is request
        assert getattr(op, request.__name__) == name
