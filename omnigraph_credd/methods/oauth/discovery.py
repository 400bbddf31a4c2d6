"""Metadata of providers (RFC 8414, OpenID Connect Discovery) and of servers (RFC 9728)."""

from __future__ import annotations

from urllib.parse import urlsplit

import msgspec

from omnigraph_credd.core.endpoint import BadUrl, Endpoint, parse_endpoint
from omnigraph_credd.core.secret import BoundSecret
from omnigraph_credd.host.http import Network
from omnigraph_credd.wire.errors import CredError, with_retry_after

_NEEDS_TOKEN = "check the issuer's URL; if it demands a token, a gate takes one as `token_file`"
_BEHIND_PROXY = "a proxy in front of a gate must pass on the Host header, and set X-Forwarded-Proto"


class Metadata(msgspec.Struct, frozen=True):
    issuer: str
    token_endpoint: str | None = None
    authorization_endpoint: str | None = None
    device_authorization_endpoint: str | None = None
    revocation_endpoint: str | None = None
    jwks_uri: str | None = None
    scopes_supported: list[str] | None = None
    token_endpoint_auth_methods_supported: list[str] | None = None
    authorization_response_iss_parameter_supported: bool = False
    # These only tell which provider it is, so no value of theirs is wrong.
    claims_supported: object = None
    cloud_instance_name: object = None
    mfa_challenge_endpoint: object = None


class _ResourceMetadata(msgspec.Struct):
    resource: str
    authorization_servers: list[str] = []
    omnigraph_client_ids: dict[str, str] = {}


def _well_known(url: str, name: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}/.well-known/{name}{parts.path.rstrip('/')}"


async def discover(issuer: str, network: Network, bearer: BoundSecret | None = None) -> Metadata:
    for url in (
        f"{issuer.rstrip('/')}/.well-known/openid-configuration",
        _well_known(issuer, "oauth-authorization-server"),
    ):
        answer = await network.request(url, bearer=bearer)
        if answer.status != 404:
            break
    try:
        metadata = msgspec.convert(answer.json() if answer.status == 200 else {}, Metadata)
    except msgspec.ValidationError:
        failure = CredError(
            "unavailable",
            f"{issuer} gave no usable discovery document (HTTP {answer.status})",
            _NEEDS_TOKEN if answer.status in (401, 403) else "check the issuer's URL, or try later",
        )
        raise with_retry_after(failure, answer.retry_after) from None
    # A closing slash is the one difference that cannot make it another issuer.
    if metadata.issuer.rstrip("/") != issuer.rstrip("/"):
        hint = "set `issuer` to the provider's own issuer URL"
        raise CredError(
            "untrusted",
            f"the provider at {issuer} says that it is {metadata.issuer[:200]}",
            f"{hint}, with your tenant's id in it" if "{tenantid}" in metadata.issuer else hint,
        )
    return metadata


async def issuers_of(server: Endpoint, network: Network) -> dict[str, str | None]:
    """The issuers that a server says it accepts, each with any client that it names there."""
    answer = await network.request(_well_known(str(server), "oauth-protected-resource"))
    try:
        claimed = msgspec.convert(answer.json() if answer.status == 200 else {}, _ResourceMetadata)
    except msgspec.ValidationError:
        return {}
    hint = "check the URL, or write the server's `oauth` block by hand"
    try:
        described = parse_endpoint(claimed.resource)
        if described != server:
            hint = f"{_BEHIND_PROXY}; or {hint}"
            raise BadUrl(f"describes another resource ({str(described)[:200]})")
        if not all(parse_endpoint(url).is_secure for url in claimed.authorization_servers):
            raise BadUrl("names an issuer without HTTPS")
    except BadUrl as problem:
        raise CredError(
            "untrusted",
            f"the metadata of {server} cannot be used: it {problem}",
            hint,
        ) from None
    return {url: claimed.omnigraph_client_ids.get(url) for url in claimed.authorization_servers}
