"""What is known of each identity provider: a row each, and the RFCs for any other.

A row holds defaults, which a server's `oauth` block overrides. The stand-ins in tests/support/idp
cite the documentation behind each value.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from omnigraph_credd.methods.oauth.discovery import Metadata
from omnigraph_credd.wire.messages import ProviderName, TokenKind

SecretPlace = Literal["client_secret_basic", "client_secret_post"]

# For providers that compare the port too. Any would do, but it must never change.
_FIXED_REDIRECT = "http://localhost:8765/callback"
# OpenID Connect grants offline access only with this. Most providers grant it without.
_CONSENT = {"prompt": "consent"}


class Advice(NamedTuple):
    """What to change when a provider's error matches `pattern`."""

    pattern: str
    hint: str


@dataclass(frozen=True, slots=True, kw_only=True)
class ProviderRow:
    issuers: str | None = None
    """A pattern for its issuer URLs."""
    sign: Mapping[str, str] = field(default_factory=dict)
    """For one that runs under any name: a pattern for each of some members of its discovery."""
    scopes: tuple[str, ...] = ("openid", "offline_access")
    """Asked for as far as the provider lists them."""
    send: TokenKind = "access_token"
    takes_audience: bool = True
    """Whether a client can ask for an audience. It then asks for the server's URL."""
    names_api_by_scope: bool = False
    """Whether the audience is the scope `AUDIENCE/.default`, which every refresh must repeat."""
    redirect_uri: str = "http://127.0.0.1/callback"
    offline_params: Mapping[str, str] = field(default_factory=lambda: _CONSENT)
    """What the browser flow adds to the scope `offline_access`."""
    needs_secret: bool = False
    """Whether even a client on a person's machine has a secret."""
    secret_place: SecretPlace | None = None
    device_path: str | None = None
    """Of a device endpoint that its discovery omits."""
    device_pkce: bool = True
    advice: tuple[Advice, ...] = ()
    actor_claim: str = "sub"
    groups_claim: str = "groups"
    """These two go into the config that `omnigraph-gate init` writes."""


ROWS: dict[ProviderName, ProviderRow] = {
    "entra": ProviderRow(
        issuers=r"https://(login\.microsoftonline\.(com|us)|[^/]+\.ciamlogin\.com)/[^/]+/v2\.0",
        sign={"cloud_instance_name": ".", "authorization_endpoint": r"/oauth2/v2\.0/authorize$"},
        scopes=("openid", "profile", "offline_access"),
        takes_audience=False,
        names_api_by_scope=True,
        redirect_uri="http://localhost",
        # `prompt=consent` shuts people out of a tenant where only administrators may consent.
        offline_params={},
        advice=(
            Advice(
                "AADSTS7000218",
                "turn on 'Allow public client flows' for the application, or add --web; "
                "an application that has a secret needs --client-secret",
            ),
            Advice("AADSTS700016", "check --client-id, and the tenant in --issuer"),
            Advice("AADSTS(65001|90094)", "have an administrator consent to the application"),
            Advice("AADSTS(500011|650057)", "name the API's application ID with --audience"),
            Advice(
                "AADSTS7002(1|11|12|13)\\b",
                "add a federated credential for the issuer and subject of `client_assertion`",
            ),
        ),
    ),
    "google": ProviderRow(
        issuers=r"https://accounts\.google\.com",
        scopes=("openid", "email"),
        send="id_token",
        takes_audience=False,
        needs_secret=True,
        secret_place="client_secret_post",
        device_pkce=False,
    ),
    # The access tokens of an organisation's own server, which has no path, are for Okta alone.
    "okta-org": ProviderRow(
        issuers=r"https://[^/]+\.(okta|oktapreview|okta-emea)\.com",
        sign={"issuer": "^https://[^/]+$", "token_endpoint": "^https://[^/]+/oauth2/v1/token$"},
        scopes=("openid", "email", "offline_access"),
        send="id_token",
        takes_audience=False,
        redirect_uri=_FIXED_REDIRECT,
        secret_place="client_secret_basic",
    ),
    "okta": ProviderRow(
        issuers=r"https://[^/]+\.(okta|oktapreview|okta-emea)\.com/oauth2/[^/]+",
        sign={"token_endpoint": "^https://[^/]+/oauth2/[^/]+/v1/token$"},
        takes_audience=False,
        redirect_uri=_FIXED_REDIRECT,
        secret_place="client_secret_basic",
        advice=(Advice("(?i)policy", "allow this client and grant in the server's access policy"),),
    ),
    "auth0": ProviderRow(
        issuers=r"https://[^/]+\.auth0\.com",
        sign={"mfa_challenge_endpoint": "/mfa/challenge$"},
        redirect_uri=_FIXED_REDIRECT,
        advice=(
            Advice(
                "Service not (found|enabled)",
                "create an API whose identifier is the audience, or name one with --audience",
            ),
        ),
    ),
    "cognito": ProviderRow(
        issuers=r"https://(issuer-)?cognito-idp\.[^/]+\.amazonaws\.com/[^/]+",
        takes_audience=False,
        redirect_uri=_FIXED_REDIRECT,
        secret_place="client_secret_basic",
    ),
    "keycloak": ProviderRow(
        actor_claim="preferred_username",
        groups_claim="realm_access.roles",
        sign={"token_endpoint": "/protocol/openid-connect/token$"},
        advice=(
            Advice(
                "Invalid client or Invalid client credentials",
                "check --client-id; a client with 'Client authentication' on also needs its "
                "secret, from --client-secret or `client_secret`",
            ),
        ),
    ),
    "gitlab": ProviderRow(
        issuers=r"https://gitlab\.com",
        sign={"claims_supported": r"https://gitlab\.org/claims/"},
        send="id_token",
        takes_audience=False,
        device_path="/oauth/authorize_device",
    ),
    "dex": ProviderRow(
        sign={"device_authorization_endpoint": "/device/code$", "jwks_uri": "/keys$"}
        | {"authorization_endpoint": "/auth$", "scopes_supported": r"\bgroups\b"},
        scopes=("openid", "email", "groups", "profile", "offline_access"),
        takes_audience=False,
        secret_place="client_secret_post",
    ),
    "generic": ProviderRow(),
}

# Anyone can get a token from these, for any audience. Each has the claims that tell whose it is.
PUBLIC_ISSUERS = {
    "https://token.actions.githubusercontent.com": (
        *("repository_owner_id", "repository_owner", "repository_id", "repository"),
        *("enterprise_id", "enterprise", "workflow_ref", "sub"),
    ),
    "https://gitlab.com": (
        *("namespace_id", "namespace_path", "project_id", "project_path", "groups_direct"),
        *("user_id", "user_login", "preferred_username", "email", "sub"),
    ),
    "https://accounts.google.com": ("hd", "email", "sub"),
    "https://agent.buildkite.com": ("organization_slug", "organization_id", "sub"),
    "https://app.terraform.io": ("terraform_organization_id", "terraform_organization_name", "sub"),
    "https://oidc.vercel.com": ("owner_id", "owner", "project_id", "sub"),
}

# Google writes its issuer in two ways.
OTHER_SPELLINGS = {"accounts.google.com": "https://accounts.google.com"}

_ENTRA_V1 = re.compile(r"https://sts\.windows\.net/([^/]+)/?")


def row_for(
    issuer: str, metadata: Metadata | None = None, name: ProviderName | None = None
) -> ProviderRow:
    """The row that is named, else the one that the issuer or its discovery document shows."""
    if name:
        return ROWS[name]
    for row in ROWS.values():
        if row.issuers and re.fullmatch(row.issuers, issuer.rstrip("/")):
            return row
    for row in ROWS.values():
        if metadata and row.sign and _has_sign(metadata, row.sign):
            return row
    return ROWS["generic"]


def _has_sign(metadata: Metadata, sign: Mapping[str, str]) -> bool:
    return all(re.search(pattern, str(getattr(metadata, n) or "")) for n, pattern in sign.items())


def sign_in_issuer(issuer: str) -> str:
    """Where people sign in for tokens of `issuer`. Entra ID's v1 tokens name another place."""
    v1 = _ENTRA_V1.fullmatch(issuer)
    return f"https://login.microsoftonline.com/{v1[1]}/v2.0" if v1 else issuer
