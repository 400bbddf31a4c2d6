"""`omnigraph-gate bundle`."""

from __future__ import annotations

import click

from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.wire import op


def _pairs(values: tuple[str, ...], flag: str) -> dict[str, str]:
    split = (value.split("=", 1) if "=" in value else ["", value] for value in values)
    pairs = {name: file for name, file in split}  # noqa: C416
    if len(pairs) < len(values):
        raise click.UsageError(f"{flag} names the same thing twice")
    return pairs


def _contents(result: op.BundleSummary) -> str:
    allowlist = "none" if result["allowlist"] is None else result["allowlist"]
    policies = ", ".join(result["policies"]) or "none"
    counts = f"Serial: {result['serial']}. Keys: {result['keys']}."
    return f"{counts} Policies: {policies}. Allowlist: {allowlist}."


@click.group(epilog=example("omnigraph-gate bundle keygen"))
def bundle() -> None:
    """Give a fleet of gates its keys, policies and allowlist, under one signature."""


@base.command("omnigraph-gate bundle keygen bundle", group=bundle)
@click.argument("name", default="bundle")
def keygen(name: str) -> None:
    """Write a signing key to NAME.key, and its public half to NAME.pub."""
    result = daemon().call(op.BundleKeygen, name=name)
    base.report(
        result,
        f"Wrote {result['private_key']}. Keep it off the gates.",
        f"Wrote {result['public_key']}. Pin it in public_keys.",
    )


@base.command(
    "omnigraph-gate bundle sign --key bundle.key --serial 7 --jwks jwks.json \\",
    "  --policy graph.kb=policy.yaml --allowlist actors.txt --out bundle.jws",
    group=bundle,
)
@click.option("--key", required=True, metavar="FILE", type=base.PATH, help="The signing key.")
@click.option(
    "--serial",
    required=True,
    type=click.IntRange(0, 2**53 - 1),
    metavar="N",
    help="Higher than the last bundle's.",
)
@click.option(
    "--jwks", metavar="[ISSUER=]FILE", multiple=True, help="An issuer's keys. May be repeated."
)
@click.option(
    "--policy",
    "policies",
    metavar="SCOPE=FILE",
    multiple=True,
    help="The policy for `cluster` or `graph.<id>`. May be repeated.",
)
@click.option("--allowlist", metavar="FILE", type=base.PATH, help="One actor a line.")
@click.option(
    "--out", required=True, metavar="FILE", type=base.PATH, help="Where to write the bundle."
)
def sign(
    key: str,
    serial: int,
    jwks: tuple[str, ...],
    policies: tuple[str, ...],
    allowlist: str | None,
    out: str,
) -> None:
    """Check the parts of a bundle, and sign them."""
    result = daemon().call(
        op.BundleSign,
        jwks=_pairs(jwks, "--jwks"),
        policies=_pairs(policies, "--policy"),
        key=key,
        serial=serial,
        allowlist=allowlist,
        out=out,
    )
    base.report(result, f"Wrote {result['file']}. {_contents(result)}")


@base.command("omnigraph-gate bundle verify bundle.jws --public-key bundle.pub", group=bundle)
@click.argument("file", type=base.PATH)
@click.option(
    "--public-key",
    "public_keys",
    required=True,
    multiple=True,
    metavar="FILE",
    type=base.PATH,
    help="A pinned key. May be repeated.",
)
def verify(file: str, public_keys: tuple[str, ...]) -> None:
    """Check a bundle's signature and every part, as a gate would."""
    result = daemon().call(op.BundleVerify, file=file, public_keys=public_keys)
    base.report(result, f"The bundle is valid. {_contents(result)}")
