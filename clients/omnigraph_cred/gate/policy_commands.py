"""`omnigraph-gate policy`."""

from __future__ import annotations

import click

from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_file_argument = click.argument("file", type=base.PATH)


@click.group(epilog=example("omnigraph-gate policy check policy.yaml"))
def policy() -> None:
    """Try a policy before you deploy it."""


@base.command("omnigraph-gate policy check policy.yaml", group=policy)
@_file_argument
def check(file: str) -> None:
    """Check that a policy is valid."""
    result = daemon().call(op.PolicyCheck, file=file)
    base.report(
        result, f"{file} is valid. Rules: {len(result['rules'])}. Groups: {len(result['groups'])}."
    )


@base.command(
    "omnigraph-gate policy explain policy.yaml --actor ada --action change --branch main",
    group=policy,
)
@_file_argument
@click.option("--actor", required=True, help="Who asks.")
@click.option("--action", required=True, help="For example read, change or branch_merge.")
@click.option("--branch", help="The branch that is read or changed.")
@click.option("--target-branch", help="The branch that is created, deleted or merged into.")
@click.option(
    "--group",
    "groups",
    multiple=True,
    help="A group that the actor's token claims. May be repeated.",
)
def explain(
    file: str,
    actor: str,
    action: str,
    branch: str | None,
    target_branch: str | None,
    groups: tuple[str, ...],
) -> None:
    """Show the decision for one request, and its rule."""
    result = daemon().call(
        op.PolicyExplain,
        file=file,
        actor=actor,
        action=action,
        branch=branch,
        target_branch=target_branch,
        groups=groups,
    )
    base.report(
        result,
        f"allow, by the rule {result['rule']}" if result["rule"] else "deny: no rule matches",
    )


@base.command("omnigraph-gate policy test policy.yaml --tests policy.tests.yaml", group=policy)
@_file_argument
@click.option("--tests", required=True, metavar="FILE", type=base.PATH, help="The cases.")
def test(file: str, tests: str) -> None:
    """Run a file of cases against a policy."""
    cases = daemon().call(op.PolicyTest, file=file, tests=tests)["cases"]
    failed = [case for case in cases if case["decision"] != case["expect"]]
    lines = [
        f"FAIL {case['id']}: expected {case['expect']}, got {case['decision']}"
        + (f" by the rule {case['rule']}" if case["rule"] else "")
        for case in failed
    ]
    passed = len(cases) - len(failed)
    base.report(
        {"passed": passed, "failed": len(failed), "cases": cases},
        *lines,
        f"{passed} of {len(cases)} cases pass.",
    )
    if failed:
        raise CredError(
            "bad_config",
            f"{file} does not decide as {tests} expects",
            "correct the policy or the cases",
        )
