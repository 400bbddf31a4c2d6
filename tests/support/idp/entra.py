"""Microsoft Entra ID, at its v2 endpoints.

A `.md` file is in MicrosoftDocs/entra-docs, under docs/identity-platform/ unless a path is given.
AADSTS numbers are from reference-error-codes.md, which does not give the `error` or the status that
goes with each. "Reported" marks a bug report. Descriptions are paraphrases.
"""

import time
import uuid
from dataclasses import replace
from urllib.parse import urlsplit

from joserfc import jwt
from joserfc.errors import JoseError

from tests.support.idp.standin import DEVICE_GRANT, Refused, Standin

LOGIN = "https://login.microsoftonline.com"
TENANT = "aaaabbbb-0000-cccc-1111-dddd2222eeee"
CLIENT = "00001111-aaaa-2222-bbbb-3333cccc4444"
DOMAIN = "contoso.onmicrosoft.com"
JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"


def refused(error, number, text, status=400):
    refusal = Refused(error, f"AADSTS{number}: {text}\r\nTrace ID: {uuid.uuid4()}", status)
    refusal.body["error_codes"] = [number]
    return refusal


def object_id(name):
    return str(uuid.uuid5(uuid.UUID(TENANT), name))


class Entra(Standin):
    """The registration `api` exposes the scope `api://<api>/access`. `App.grants` has no effect."""

    issuer = f"{LOGIN}/{TENANT}/v2.0"
    v1_issuer = f"https://sts.windows.net/{TENANT}/"

    def __init__(
        self,
        internet,
        *apps,
        api=CLIENT,
        token_version=1,
        public_client_flows=False,
        only_admins_consent=False,
        groups=(),
        roles=(),
        federated=None,
    ):
        """`federated` maps a client id to the Signer and the subject that it trusts."""
        self.api, self.token_version, self.federated = api, token_version, federated or {}
        self.public_client_flows = public_client_flows
        self.only_admins_consent = only_admins_consent
        self.groups, self.roles = list(groups), list(roles)
        super().__init__(internet, *apps)

    def endpoints(self, tenant=TENANT, version="/v2.0"):
        # As in recorded discovery documents, which have no revocation endpoint.
        root = f"{LOGIN}/{tenant}/oauth2{version}"
        return {
            "authorization_endpoint": f"{root}/authorize",
            "device_authorization_endpoint": f"{root}/devicecode",
            "token_endpoint": f"{root}/token",
            "jwks_uri": f"{LOGIN}/{tenant}/discovery{version}/keys",
        }

    def metadata(self):
        # Recorded documents do not announce PKCE, though v2-oauth2-auth-code-flow.md has it.
        methods = ["client_secret_post", "private_key_jwt", "client_secret_basic"]
        return self.endpoints() | {
            "issuer": self.issuer,
            "scopes_supported": self.scopes_supported,
            "token_endpoint_auth_methods_supported": methods,
            "cloud_instance_name": "microsoftonline.com",
        }

    def routes(self):
        found = super().routes()

        def publish(root, issuer, endpoints):
            document = self.metadata() | endpoints | {"issuer": issuer}
            found[f"{root}/.well-known/openid-configuration"] = lambda *_: (200, document)

        # access-tokens.md: /common names a placeholder as its issuer, and v1 has a document of its
        # own. By analogy only: the same at /organizations, and the GUID for a tenant's domain.
        publish(f"{LOGIN}/{DOMAIN}/v2.0", self.issuer, {})
        for alias in ("common", "organizations"):
            publish(f"{LOGIN}/{alias}/v2.0", LOGIN + "/{tenantid}/v2.0", self.endpoints(alias))
            found |= {url: found[self.endpoints()[n]] for n, url in self.endpoints(alias).items()}
        # The copy at sts.windows.net is not in the documentation; public verifiers fetch it.
        v1 = self.endpoints("common", "") | {"scopes_supported": ["openid"]}
        for root in (f"{LOGIN}/{TENANT}", self.v1_issuer.rstrip("/")):
            publish(root, self.v1_issuer, v1)
        return found | {v1["jwks_uri"]: found[self.endpoints()["jwks_uri"]]}

    def app_of(self, fields):
        if fields.get("client_id") not in self.apps:
            raise refused("unauthorized_client", 700016, "the tenant has no such application")
        return super().app_of(fields)

    def check_redirect(self, app, uri):
        # reply-url.md: the path counts and localhost's port does not. 127.0.0.1 takes an edit of
        # the manifest; that its port is then ignored as well is unconfirmed.
        def compared(address):
            parts = urlsplit(address)
            host = "localhost" if parts.hostname == "localhost" else parts.netloc
            return parts.scheme, host, parts.path or "/"

        if compared(uri) not in map(compared, app.redirects):
            raise refused("invalid_request", 50011, "the redirect URI is not registered")

    def check_grant_type(self, app, kind):
        pass

    def check_client(self, app, fields):
        proof = fields.get("client_secret") or fields.get("client_assertion")
        unproven = refused("invalid_client", 7000218, "send client_assertion or client_secret", 401)
        if fields.get("grant_type") == DEVICE_GRANT:
            # scenario-desktop-app-registration.md: this needs "Allow public client flows".
            # Unconfirmed: that the refusal comes as late as it can, once the person has signed in.
            grant = self.device_codes.get(fields.get("device_code"))
            if grant and grant.person and not self.public_client_flows:
                raise unproven
        elif not (app.secret or app.id in self.federated):
            if proof:
                raise refused("invalid_client", 700025, "a public client sends no secret", 401)
            if fields.get("grant_type") == "client_credentials":
                raise unproven
        elif not proof:
            raise unproven
        elif "client_assertion" in fields:
            self._check_assertion(app, fields)
        elif proof != app.secret:  # v2-oauth2-client-creds-grant-flow.md: Basic or POST.
            raise refused("invalid_client", 7000215, "the client secret is wrong", 401)

    def _check_assertion(self, app, fields):
        # docs/workload-id/includes/federated-credential-configuration-considerations.md, and for
        # RS256 and 70021, docs/workload-id/workload-identity-federation-considerations.md.
        if fields.get("client_assertion_type") != JWT_BEARER:
            raise refused("invalid_request", 900144, "send client_assertion_type")
        unmatched = refused("invalid_client", 70021, "no federated credential matches", 401)
        if app.id not in self.federated:
            raise unmatched
        signer, subject = self.federated[app.id]
        try:
            claims = jwt.decode(fields["client_assertion"], signer.key, ["RS256"]).claims
        except (JoseError, ValueError):
            raise refused("invalid_client", 700027, "the assertion is badly signed", 401) from None
        if (
            (claims.get("iss"), claims.get("sub")) != (signer.issuer, subject)
            or claims.get("aud")
            not in ("api://AzureADTokenExchange", ["api://AzureADTokenExchange"])
            or claims.get("exp", 0) < time.time()
        ):
            raise unmatched

    def _of_api(self, scopes):
        return [scope for scope in scopes if scope.rpartition("/")[0].endswith(self.api)]

    def check_request(self, app, fields):
        scopes, uri = fields.get("scope", "").split(), f"api://{self.api}"
        # The documentation refuses every `resource` (901002). Reported, for one that is not the
        # scopes' own: https://github.com/microsoft/azure-devops-mcp/issues/1511 and /1601.
        # `audience` is documented nowhere, and is ignored here.
        if "resource" in fields and (fields["resource"] != uri or not self._of_api(scopes)):
            raise refused("invalid_target", 9010010, "the resource does not match the scopes")
        if not scopes:
            raise refused("invalid_request", 900144, "send scope")
        # scopes-oidc.md: a job asks for `.default` and nothing else; nobody mixes it with others.
        is_job = fields.get("grant_type") == "client_credentials"
        names = [".default"] if is_job else [".default", "access"]
        known = {f"{api}/{name}" for api in (uri, self.api) for name in names}
        rest = set(scopes) - set(() if is_job else self.scopes_supported)
        if len(rest) > 1 or not rest <= known:
            raise refused(
                "invalid_scope", 70011, f"the scope {' '.join(sorted(rest))} is not valid"
            )
        if app.id == self.api and not is_job and f"{uri}/.default" in scopes:
            # Inferred from the entry for 90009.
            raise refused("invalid_request", 90009, "an application names itself by its GUID")
        return scopes

    def authorize(self, fields, seen):
        # docs/identity/enterprise-apps/application-sign-in-unexpected-user-consent-prompt.md: this
        # blocks a person even after an admin has consented. The client hears nothing.
        if self.only_admins_consent and fields.get("prompt") == "consent":
            return 200, b"AADSTS90094: an admin must approve", {"content-type": "text/html"}
        return super().authorize(fields, seen)

    def begin_device(self, fields, seen):
        # v2-oauth2-device-code.md lists no PKCE parameters. That they are ignored is unconfirmed.
        fields.pop("code_challenge", None)
        status, body = super().begin_device(fields, seen)
        return status, body | {"verification_uri": "https://microsoft.com/devicelogin"}

    def check_refresh(self, grant, fields):
        # v2-oauth2-auth-code-flow.md calls `scope` optional. Reported otherwise where the client
        # is its own API, with no scope and with only OpenID's:
        # https://github.com/DuendeArchive/IdentityModel/issues/528
        # https://github.com/AzureAD/microsoft-authentication-library-for-js/issues/5198
        is_own_uri = f"api://{grant.app.id}/access" in grant.scopes
        if is_own_uri and not self._of_api(fields.get("scope", "").split()):
            raise refused("invalid_request", 90009, "the application asks for a token for itself")
        self.check_request(grant.app, {"scope": " ".join(grant.scopes)} | fields)

    def dead_refresh_token(self):
        return refused("invalid_grant", 700082, "the refresh token has expired")

    def rotates(self, grant):
        return False  # v2-oauth2-auth-code-flow.md: a new one is issued, and the old one lives on.

    def tokens(self, grant, fields):
        # v2-oauth2-auth-code-flow.md: a refresh gives an ID token for `openid` and a refresh token
        # for `offline_access`. It leaves open in which request; here it is in the refresh itself.
        is_refresh = fields["grant_type"] == "refresh_token"
        scopes = (is_refresh and fields.get("scope", "").split()) or grant.scopes
        body = super().tokens(replace(grant, scopes=scopes), fields)
        if is_refresh and "offline_access" in scopes:
            body["refresh_token"] = self._new_refresh_token(grant)
        # Reported: the answer omits `offline_access`, and beside an API's scope `openid` too.
        # https://github.com/AzureAD/microsoft-authentication-library-for-go/pull/445
        # https://github.com/AzureAD/microsoft-authentication-library-common-for-android/pull/527
        # Reported: `.default` comes back beside each scope that it stood for, and a request for
        # that list is refused with 70011.
        # https://github.com/AzureAD/microsoft-authentication-library-for-js/issues/4071
        of_api = self._of_api(scopes)
        stood_for = [s.replace("/.default", "/access") for s in of_api if s.endswith("/.default")]
        body["scope"] = " ".join(stood_for + of_api or (s for s in scopes if s != "offline_access"))
        body["ext_expires_in"] = self.life
        if not grant.person:
            del body["scope"]  # v2-oauth2-client-creds-grant-flow.md
        return body

    def access_token(self, grant):
        claims = self._claims(grant) | {"scp": grant.person and "access"}
        if not self._of_api(grant.scopes):
            # scopes-oidc.md, access-tokens.md: this is for Graph, and nobody else can verify it.
            token = self.sign(iss=self.v1_issuer, aud="00000003-0000-0000-c000-000000000000")
            return f"{token.rpartition('.')[0]}.{self.sign().rpartition('.')[2]}"
        # access-tokens.md: the API's manifest picks the version, whichever endpoint is asked.
        if self.token_version == 2:
            return self.sign(**claims, ver="2.0", aud=self.api, azp=grant.app.id)
        name = grant.person and f"{grant.person}@{DOMAIN}"
        claims |= {"iss": self.v1_issuer, "preferred_username": None, "unique_name": name}
        audience = self._of_api(grant.scopes)[0].rpartition("/")[0]
        return self.sign(**claims, ver="1.0", aud=audience, appid=grant.app.id, upn=name)

    def id_token(self, grant):
        nonce = grant.asked.get("nonce")
        return self.sign(**self._claims(grant), ver="2.0", aud=grant.app.id, nonce=nonce)

    def _claims(self, grant):
        # access-token-claims-reference.md. It has `hasgroups` in the implicit flow alone.
        oid = object_id(grant.person or grant.app.id)
        claims = {"oid": oid, "sub": oid, "tid": TENANT, "roles": self.roles or None, "jti": None}
        claims["uti"] = uuid.uuid4().hex
        if not grant.person:
            return claims
        claims["sub"] = object_id(oid + grant.app.id).replace("-", "")
        if "profile" in grant.scopes:
            claims["preferred_username"] = f"{grant.person}@{DOMAIN}"
        if len(self.groups) <= 200:
            return claims | {"groups": self.groups or None}
        source = {"endpoint": f"https://graph.windows.net/{TENANT}/users/{oid}/getMemberObjects"}
        return claims | {"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": source}}
