"""Writes the man pages into docs/man, from the commands' own help. The wheel ships them."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import click

from omnigraph_cred.cli import cli
from omnigraph_cred.gate.cli import cli as gate_cli
from omnigraph_credd.wire import VERSION

FOLDER = Path(__file__).parents[1] / "docs" / "man"
GROUPS = {"omnigraph-cred": cli, "omnigraph-gate": gate_cli}
# These two parse their arguments without click.
PLAIN = {
    "omnigraph-credd": "the daemon that owns the secrets",
    "git-credential-omnigraph": "git's credential helper for OmniGraph servers",
}


def subcommands(command):
    if not isinstance(command, click.Group):
        return {}
    context = click.Context(command)
    return {name: command.get_command(context, name) for name in command.list_commands(context)}


def escaped(text):
    """So that roff prints it as it is, and a flag or a quote can be pasted from the page."""
    for plain, special in (("\\", r"\e"), ("-", r"\-"), ("'", r"\(aq"), ("`", r"\(ga")):
        text = text.replace(plain, special)
    return re.sub(r"(?m)^\.", r"\\&.", text.replace("…", r"\&..."))


def verbatim(text):
    return [".nf", escaped(text), ".fi"]


def head(name, summary):
    title = f'.TH {name.upper()} 1 "" "omnigraph-credd {VERSION}" "OmniGraph credentials"'
    return [title, ".nh", ".ad l", ".SH NAME", rf"{escaped(name)} \- {escaped(summary)}"]


def see_also(names):
    return [".SH SEE ALSO", ", ".join(rf"\fB{escaped(name)}\fR(1)" for name in names)]


def page_name(context):
    return context.command_path.replace(" ", "-")


def summary_of(command):
    return command.get_short_help_str(200).removesuffix(".")


def examples_of(command):
    return inspect.cleandoc("\n" + command.epilog.partition("Example:\n")[2])


def children_of(context):
    return [
        click.Context(command, context, name)
        for name, command in subcommands(context.command).items()
    ]


def tagged(tag, text):
    return [".TP", rf"\fB{escaped(tag)}\fR", escaped(text)]


def page_of(context, children):
    command = context.command
    lines = head(page_name(context), summary_of(command))
    usage = escaped(" ".join(command.collect_usage_pieces(context)))
    lines += [".SH SYNOPSIS", rf"\fB{escaped(context.command_path)}\fR {usage}", ".SH DESCRIPTION"]
    lines.append("\n.PP\n".join(map(escaped, inspect.cleandoc(command.help).split("\n\n"))))
    if children:
        lines.append(".SH COMMANDS")
    for child in children:
        lines += tagged(f"{page_name(child)}(1)", f"{summary_of(child.command)}.")
    lines.append(".SH OPTIONS")
    for parameter in command.get_params(context):
        record = isinstance(parameter, click.Option) and parameter.get_help_record(context)
        lines += tagged(*record) if record else []
    lines += [".SH EXAMPLES", *verbatim(examples_of(command))]
    others = [name for name in (*GROUPS, *PLAIN) if name != context.info_name]
    return lines + see_also([page_name(context.parent)] if context.parent else others)


def pages_under(context):
    children = children_of(context)
    yield page_name(context), page_of(context, children)
    for child in children:
        yield from pages_under(child)


def plain_help(name):
    program = Path(sys.executable).with_name(name)
    return subprocess.run([program, "--help"], capture_output=True, text=True, check=True).stdout


def plain_page(name, summary):
    body = [".SH DESCRIPTION", *verbatim(plain_help(name).rstrip())]
    return head(name, summary) + body + see_also(["omnigraph-cred"])


def pages():
    """Each file's name and text."""
    found = {name: plain_page(name, summary) for name, summary in PLAIN.items()}
    for name, group in GROUPS.items():
        context = click.Context(group, info_name=name, help_option_names=["-h", "--help"])
        found.update(pages_under(context))
    notice = r".\" Generated from the command by scripts/man_pages.py."
    return {f"{name}.1": "\n".join((notice, *lines, "")) for name, lines in found.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for old in FOLDER.glob("*.1"):
        old.unlink()
    for name, text in pages().items():
        (FOLDER / name).write_text(text)
