"""Writes the pages of docs/reference that the code can tell. A test fails if one is stale."""

import ast
import inspect
import textwrap
from pathlib import Path

import click

import omnigraph_cred
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS
from omnigraph_credd.conventions.releases import MAIN, SCOPE_OF, SERVER_ACTIONS
from omnigraph_credd.daemon.ops import OPERATIONS
from omnigraph_credd.methods.oauth.known import ROWS
from omnigraph_credd.wire import errors, messages
from scripts import man_pages

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- Generated from the code by scripts/reference.py. To change it, run: make docs -->"


def table(headers, rows):
    def line(cells):
        return "| " + " | ".join(" ".join(c.split()).replace("|", r"\|") for c in cells) + " |"

    return "\n".join(map(line, (headers, ["---"] * len(headers), *rows)))


def code(*texts):
    return ", ".join(f"`{text}`" for text in texts)


def fenced(text):
    return f"```text\n{text.strip()}\n```"


def as_text(help_text):
    """Help is plain text, in which Markdown must find no tag and no emphasis."""
    pieces = help_text.split("`")
    pieces[::2] = (piece.replace("<", r"\<").replace("*", r"\*") for piece in pieces[::2])
    return "`".join(pieces)


# Commands


def command_sections(context):
    command = context.command
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"{'###' if context.parent else '##'} {context.command_path}"
    yield code(usage)
    yield as_text(inspect.cleandoc(command.help))
    options = [each for each in command.params if isinstance(each, click.Option)]
    records = list(filter(None, (option.get_help_record(context) for option in options)))
    if records:
        yield table(("flag", "meaning"), [(code(flag), as_text(text)) for flag, text in records])
    children = man_pages.children_of(context)
    if children:
        rows = [
            (link_to(child), as_text(man_pages.summary_of(child.command))) for child in children
        ]
        yield table(("command", "what it does"), rows)
    yield fenced(man_pages.examples_of(command))
    for child in children:
        yield from command_sections(child)


def link_to(context):
    return f"[{code(context.info_name)}](#{man_pages.page_name(context)})"


def exit_codes():
    codes = {}
    for name, kind in errors._KINDS.items():
        codes.setdefault(kind, []).append(name)
    for kind, names in codes.items():
        meaning = "A bug in omnigraph-credd." if kind is errors.CredError else kind.__doc__
        yield str(kind.exit_code), meaning, code(*names), code(kind.__name__)


def commands():
    yield "# Commands"
    yield (
        "Each command also has `--help` and a man page, in `share/man` of its Python environment.\n"
        "pipx 1.3 or later links that into your man path. [Exit codes](#exit-codes) come last."
    )
    for name, group in man_pages.GROUPS.items():
        yield from command_sections(click.Context(group, info_name=name))
    for name in man_pages.PLAIN:
        yield from (f"## {name}", fenced(man_pages.plain_help(name)))
    yield "## Exit codes"
    yield table(("exit", "meaning", "`code` in JSON", "in Python"), exit_codes())
    yield (
        "Ctrl-C exits 130, and writing to a closed pipe 141. `exec` and `agent` exit with their\n"
        "command's status, or with 126 or 127 if it cannot be run."
    )


# Routes

# Each field gets a value that shows its name, so that a need tells which field it came from.
FIELDS = {name: f"<{name}>" for name in ("branch", "source", "target", "name", "from", "to")}
NOTES = {
    "listing": "A relay answers it.",
    "discovery": "A valid JWT. A relay answers it.",
    "access": "A valid token. A relay answers it.",
    "gq": "Its GQ may need more.",
    "stored": "The query needs more.",
    "load": "A new branch needs more.",
    "deployment": "Each graph needs more.",
}


def need_in_words(need):
    scope = SCOPE_OF[need.action]
    if scope is None:
        return code(need.action)
    branch = need.branch if scope == "branch_scope" else need.target
    if branch is None:
        return f"{code(need.action)} on every branch"
    where = code(MAIN) if branch == MAIN else f"its {code(branch.strip('<>'))}"
    return f"{code(need.action)} on {where}"


def route_rows(routes_of):
    """One row for each route, with the contracts in which it needs the same."""
    found = {}
    for version, contract in CONTRACTS.items():
        for route in routes_of(contract):
            needed = " and ".join(map(need_in_words, route.needs(FIELDS)))
            words = " ".join(filter(None, (needed and f"{needed}.", NOTES.get(route.kind))))
            row = route.path, route.method, "yes" if route.writes else "", words or "No token."
            found.setdefault(row, []).append(version or "none")
    for (path, method, writes, words), versions in sorted(found.items()):
        contracts = "all" if len(versions) == len(CONTRACTS) else ", ".join(versions)
        yield code(f"{method} {path}"), contracts, writes, words


def routes():
    headers = ("route", "contracts", "writes", "the caller needs")
    yield "# Routes"
    yield (
        "A gate, a lease and a read-only proxy forward only these. A missing `branch`, `from` or\n"
        "`target` is `main`. [Some requests](gate.md#how-requests-are-judged) need more, or less."
    )
    yield from ("## Of the server", table(headers, route_rows(lambda each: each.root.routes)))
    yield "## Under `/graphs/<id>`"
    yield table(headers, route_rows(lambda each: each.graph.routes))
    yield "## Under `/graphs/og_catalog`"
    yield table(headers, route_rows(lambda each: each.catalog.routes if each.catalog else ()))
    actions = {}
    for action, scope in SCOPE_OF.items():
        alone = "None. Only in the server's policy." if action in SERVER_ACTIONS else "None."
        actions.setdefault(code(scope) if scope else alone, []).append(action)
    rows = [(code(*names), scope) for scope, names in actions.items()]
    yield from ("## Actions", table(("actions", "the key of a rule's scope"), rows))


# Messages, and the library


def documented_fields(body):
    """Each annotated assignment, with the string that follows it."""
    for statement, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(statement, ast.AnnAssign):
            value = following.value if isinstance(following, ast.Expr) else None
            yield statement, value.value if isinstance(value, ast.Constant) else ""


def field_table(definition):
    rows = [
        (code(field.target.id), code(ast.unparse(field.annotation)), default_of(field), text)
        for field, text in documented_fields(definition.body)
        if not field.target.id.startswith("_")
    ]
    if not rows:
        return None
    columns = [column for column in range(4) if any(row[column] for row in rows)]
    headers = ("field", "type", "default", "meaning")
    return table([headers[c] for c in columns], [[row[c] for c in columns] for row in rows])


def default_of(field):
    if field.value is None:
        return ""
    if not isinstance(field.value, ast.Call):
        return code(ast.unparse(field.value))
    return code("{}") if "default_factory" in ast.unparse(field.value) else ""


def linked(names):
    return " or ".join(f"[{name}](#{name.lower()})" for name in names)


def message_section(definition, operation):
    yield f"### {definition.name}"
    if operation:
        yield f"`op: {operation}`"
    yield ast.get_docstring(definition)
    for base in definition.bases:
        names = [node.id for node in ast.walk(base) if isinstance(node, ast.Name)]
        parent, *replies = sorted(names, key=ast.unparse(base).index)
        if parent not in ("Struct", "Generic", "TypedDict"):
            yield f"It has the fields of {linked([parent])}."
        if operation:
            yield f"Its reply is {linked(replies or ['Empty'])}."
    yield field_table(definition)


def socket_messages():
    tree = ast.parse(Path(messages.__file__).read_text())
    operations = {each.request.__name__: name for name, each in OPERATIONS.items()}
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
    yield "# Messages"
    yield (
        "[The protocol](../protocol.md) says how these are sent. Types are written as in Python,\n"
        "and a request's field with no default is required. Each reply is in an\n"
        "[Envelope](#envelope)."
    )
    yield "## Operations"
    for name in filter(operations.get, classes):
        yield from message_section(classes[name], operations[name])
    yield "## Replies and other types"
    for name in sorted(classes.keys() - operations.keys()):
        yield from message_section(classes[name], None)
    aliases = [node for node in tree.body if isinstance(node, ast.Assign)]
    stores = f"StoreName = Literal{list(messages.STORES)}"
    written = [stores, "StoreChoice = StoreName | Literal['auto']", *map(ast.unparse, aliases[1:])]
    yield from ("## Names for other types", fenced("\n".join(written)))


def library():
    yield "# The library"
    yield "These are the public names of `omnigraph_cred`. [Python](../python.md) has examples."
    for name in omnigraph_cred.__all__:
        thing = getattr(omnigraph_cred, name)
        if not inspect.isclass(thing) or issubclass(thing, Exception):
            continue
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
        yield from (f"## {name}", ast.get_docstring(definition), field_table(definition))
        methods = [node for node in definition.body if hasattr(node, "returns")]
        for method in methods if name in ("Client", "Lease") else ():
            if method.name == "__init__" or not method.name.startswith("_"):
                yield from method_section(name, method)
    yield "## Errors"
    yield (
        "Each is a `CredError`, with a `code`, a `message`, a `hint` and `retry_after`.\n"
        "[Exit codes](commands.md#exit-codes) lists the subclasses."
    )


def method_section(owner, method):
    if owner == "Lease" and method.name == "__init__":
        return
    arguments = ast.unparse(method.args).removeprefix("self").removeprefix(", ")
    is_constructor = method.name == "__init__"
    name = owner if is_constructor else f"{owner}.{method.name}"
    returns = "" if is_constructor else f" -> {ast.unparse(method.returns)}"
    is_property = "property" in map(ast.unparse, method.decorator_list)
    yield fenced(name + ("" if is_property else f"({arguments})") + returns)
    yield ast.get_docstring(method)


def provider_defaults():
    def remarks(row):
        said = {
            "It asks for the server's URL as the audience.": row.takes_audience,
            "It adds the scope `AUDIENCE/.default`, in refreshes too.": row.names_api_by_scope,
            "It sends no `prompt=consent`.": not row.offline_params,
            "The client needs a secret.": row.needs_secret,
            "The device flow has no PKCE.": not row.device_pkce,
        }
        return " ".join(sentence for sentence, holds in said.items() if holds)

    rows = [
        (
            code(name),
            code(" ".join(row.scopes)),
            code(row.send),
            code(row.redirect_uri),
            remarks(row),
        )
        for name, row in sorted(ROWS.items())
    ]
    yield "# Provider defaults"
    yield (
        "`login` picks a row by the issuer's URL or its discovery document, unless you set\n"
        "`provider`. It leaves out a scope that the issuer does not list. Each column can be\n"
        "[overridden](credentials.md#oauth)."
    )
    yield table(("`provider`", "`scopes`", "`send`", "`redirect_uri`", "also"), rows)


def pages():
    """Each file's name and text."""
    parts = {
        "commands.md": commands(),
        "routes.md": routes(),
        "messages.md": socket_messages(),
        "library.md": library(),
        "provider-defaults.md": provider_defaults(),
    }
    return {name: "\n\n".join(filter(None, (NOTICE, *each))) + "\n" for name, each in parts.items()}


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text)
