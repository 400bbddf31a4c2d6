"""`exec` and `proxy`: letting another program use a credential."""

from __future__ import annotations

import os
import signal
import sys

import click

from omnigraph_cred import _report, _resending
from omnigraph_cred._credential import read_credential
from omnigraph_cred._token import token_of
from omnigraph_cred.child.environment import proxy_variables, temporary_home, without_tokens
from omnigraph_cred.child.status import as_own, cannot_run
from omnigraph_cred.cli import targets
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.wire import address, op

_read_only_option = click.option(
    "--read-only", is_flag=True, help="Let only reads through the proxy."
)


@click.command(
    "exec",
    context_settings={"allow_interspersed_args": False},
    epilog=example(
        "omnigraph-cred exec --server prod -- omnigraph query people --server prod --graph kb",
        "omnigraph-cred exec --server prod --proxy --read-only -- ./agent",
    ),
)
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
@click.option(
    "--proxy", "through_proxy", is_flag=True, help="Give the command a proxy, and no real token."
)
@_read_only_option
@targets.target_options
@targets.branch_options
def exec_(
    command: tuple[str, ...],
    through_proxy: bool,
    read_only: bool,
    target: op.TargetFields,
) -> int:
    """Run a command with one server's token in its environment.

    The token is in OMNIGRAPH_TOKEN_<NAME> and, for an MCP server, in OMNIGRAPH_TOKEN. Other
    servers' token variables are removed. With --proxy, the command gets a local proxy's URL and
    token instead, and a config that sends omnigraph there.
    """
    if read_only and not through_proxy:
        raise click.UsageError("--read-only needs --proxy: a real token cannot be limited")
    if target["snapshot"] and not through_proxy:
        raise click.UsageError("--snapshot needs --proxy: no variable can carry it")
    if not command[0]:
        raise click.UsageError("the command is empty")
    file_use: op.FileUse | None = "finished" if through_proxy else None
    located = daemon().call(op.Locate, file_use=file_use, **target)["target"]
    if through_proxy:
        return as_own(_run_with_proxy(command, target, located, read_only))
    plan = daemon().call(op.PrepareExec, **target)
    credential = daemon().call(op.Get, **target)["credential"]
    env = without_tokens(located, plan["withheld"], credential, gets_token=True) | plan["variables"]
    if env.pop(address.PROXY_HOME, None):
        # We are inside another `exec --proxy`, whose temporary home knows no real server.
        env["OMNIGRAPH_HOME"] = address.home_path()
    # The config may have changed between our questions, so the token is checked against the URL.
    token = token_of(credential) and _resending.token_for(
        located["url"], read_credential(credential)
    )
    if token:
        env |= dict.fromkeys(plan["token_variables"], token)
        if located["server"] is None:
            env["OMNIGRAPH_SERVER"] = located["url"]
    _report.finish(None)  # There is no later moment for warnings.
    # Python ignores these two, and a new program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(command[0], command, env)
    except OSError as error:
        raise cannot_run(command, error) from None


def _run_with_proxy(
    command: tuple[str, ...], target: op.TargetFields, located: op.Located, read_only: bool
) -> int:
    from omnigraph_cred import proxy

    credential = daemon().call(op.Get, **target)["credential"]
    lent = proxy.LoopbackProxy(target, located, 0, read_only=read_only)
    plan = daemon().call(
        op.PrepareExec,
        program=command[0],
        proxy_url=lent.listener.url,
        proxy_token=lent.listener.token,
        **target,
    )
    env = without_tokens(located, plan["withheld"], credential)
    env.pop("OMNIGRAPH_PROFILE", None)
    _report.finish(None)
    env |= plan["variables"] | proxy_variables(lent.url, lent.listener.token)
    with temporary_home(plan["config"] or "") as home_variables:
        try:
            return proxy.run_child(lent, command, env | home_variables)
        except OSError as error:
            raise cannot_run(command, error) from None


@base.command("omnigraph-cred proxy prod --read-only")
@click.argument(
    "name", metavar="[SERVER]", required=False, shell_complete=base.completes("servers")
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    help="The loopback port. Default: any free one.",
)
@_read_only_option
@targets.target_options
@targets.branch_options
def proxy(name: str | None, port: int, read_only: bool, target: op.TargetFields) -> None:
    """Serve one server on loopback, and add its credential.

    It prints its URL and the random token that it demands, and runs until interrupted.
    """
    from omnigraph_cred import proxy

    target["server"] = base.one_of(name, target["server"], "the argument and --server")
    located = daemon().call(op.Locate, file_use="finished", **target)["target"]
    daemon().call(op.Get, **target)  # A missing login is better told now than to the first request.
    lent = proxy.LoopbackProxy(target, located, port, read_only=read_only)

    def announce() -> None:
        url, token = lent.url, lent.listener.token
        result = {"url": url, "token": token, "server": located["server"], "read_only": read_only}
        base.report(result, f"OMNIGRAPH_SERVER={url}", f"OMNIGRAPH_BEARER_TOKEN={token}")
        sys.stdout.flush()
        _report.remark(f"Forwarding {'reads ' * read_only}to {located['root']}. Ctrl-C stops.")

    proxy.run(lent, announce)
