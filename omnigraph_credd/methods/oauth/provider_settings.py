"""What is asked of a provider: its row of the table, under a server's own settings. No I/O."""

from __future__ import annotations

from dataclasses import dataclass

from omnigraph_credd.config.auth import OAuth, is_resource
from omnigraph_credd.core.endpoint import Endpoint, read_url
from omnigraph_credd.methods.oauth import known
from omnigraph_credd.methods.oauth.discovery import Metadata
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.messages import TokenKind


def kind_stored(entry: Entry) -> TokenKind:
    return "id_token" if entry.token_kind == "id_token" else "access_token"


@dataclass(frozen=True, slots=True)
class ProviderSettings:
    settings: OAuth
    metadata: Metadata
    row: known.ProviderRow

    @classmethod
    def of(cls, settings: OAuth, metadata: Metadata) -> ProviderSettings:
        return cls(settings, metadata, known.row_for(settings.issuer, metadata, settings.provider))

    @property
    def issuer(self) -> Endpoint:
        """Whoever gets our secrets. Its metadata names its endpoints, which may be on any host."""
        return read_url(self.metadata.issuer, "the provider's issuer")

    @property
    def send(self) -> TokenKind:
        """For a new sign-in, or a job. A refresh keeps to the kind that was stored."""
        return self.settings.send or ("access_token" if self.settings.is_job else self.row.send)

    @property
    def scopes(self) -> tuple[str, ...]:
        scopes = self.settings.scopes or self._usual_scopes()
        if self.send == "id_token" and "openid" not in scopes:
            return ("openid", *scopes)
        return scopes

    @property
    def resource(self) -> dict[str, str]:
        """RFC 8707 takes only a URI. Some providers know only `audience`, and take any text."""
        resource, audience = self.settings.resource, self._audience
        if resource is None and audience and is_resource(audience):
            resource = audience
        return {"resource": resource} if resource else {}

    @property
    def redirect_uri(self) -> str:
        return self.settings.redirect_uri or self.row.redirect_uri

    @property
    def device_endpoint(self) -> str | None:
        path = self.row.device_path
        unlisted = self.metadata.issuer.rstrip("/") + path if path else None
        return self.metadata.device_authorization_endpoint or unlisted

    def request_fields(self, *, for_browser: bool = False) -> dict[str, str]:
        """What begins a grant. A blank value in `params` takes a parameter of the row's away."""
        fields = {"scope": " ".join(self.scopes), "audience": self._audience, **self.resource}
        if for_browser and "offline_access" in self.scopes:
            fields |= self.row.offline_params
        fields |= self.settings.params
        return {name: value for name, value in fields.items() if value}

    @property
    def refresh_scope(self) -> dict[str, str]:
        """With no `scope`, a refresh gets what the sign-in got, and some providers refuse any.

        Entra ID needs one. It refuses the list in its own answers, where `.default` stands beside
        the scopes that it stood for, so it is asked what the sign-in asked.
        """
        is_needed = self.row.names_api_by_scope and self.scopes
        return {"scope": " ".join(self.scopes)} if is_needed else {}

    @property
    def _audience(self) -> str | None:
        """The audience, as a parameter."""
        return None if self.row.names_api_by_scope else self.settings.audience

    def _usual_scopes(self) -> tuple[str, ...]:
        """Those that name the person, earn a refresh token and, where need be, name the API."""
        settings, supported = self.settings, self.metadata.scopes_supported or ()
        scopes = [] if settings.is_job else [s for s in self.row.scopes if s in supported]
        if self.row.names_api_by_scope and self.send == "access_token":
            scopes.append(f"{settings.audience or settings.client_id}/.default")
        return tuple(scopes)
