"""A provider's error answers, and the setting that each one calls for. No I/O."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Mapping
from http import HTTPStatus

from omnigraph_credd.conventions.text import printable
from omnigraph_credd.conventions.variables import SHORTEST_SOUGHT
from omnigraph_credd.methods.oauth.known import Advice
from omnigraph_credd.methods.oauth.provider_settings import ProviderSettings
from omnigraph_credd.wire.errors import CredError, with_retry_after

ASK_ADMIN = "check the client's settings at the identity provider"

# Proxies and frameworks have an `error` member too, such as "Bad Gateway" or "not_found".
_ERROR_CODE = re.compile("[a-z][a-z0-9_]{0,63}")
_NAMES_OF_STATUSES = frozenset(status.name.lower() for status in HTTPStatus)
# The RFCs have 400 and 401. The others are GitHub's, Auth0's and Google's.
_STATUSES = (200, 400, 401, 403, 428)
_OUTAGES = ("server_error", "temporarily_unavailable")
_MAX_SAID = 300
_CLIENT_HINT = (
    "check --client-id; if the client has a secret, give its current one with --client-secret, "
    "or in the source that `client_secret` names"
)
# For any provider, after its own row's advice. The first match counts.
_ADVICE = (
    Advice("(?i)redirect|callback", "register the redirect address, or change --redirect-uri"),
    Advice(
        "^invalid_target|(?i:resource)",
        "name what the provider knows with --audience or --resource, or add: --resource false",
    ),
    Advice("(?i)audience", "name an audience that the provider knows with --audience"),
    Advice("(?i)prompt", "leave that parameter out with: --param prompt="),
    Advice(
        "^(unauthorized_client|unsupported_grant_type)",
        "allow this grant for the client at the provider, or choose another with --grant",
    ),
    Advice("^access_denied", "if that was not you, have the provider assign you to this client"),
)


class OAuthError(Exception):
    """An OAuth error answer, such as `invalid_grant`."""

    def __init__(self, error: str, description: str = "", status: int = 400) -> None:
        self.error = error
        self._description = description
        self._status = status
        self.retry_after: int | None = None

    @classmethod
    def read(
        cls, status: int, body: Mapping[str, object], secrets: Iterable[str]
    ) -> OAuthError | None:
        """None if the answer is no refusal, or is an outage. `secrets` are blotted out."""
        if status == 429:
            return cls("slow_down")
        # The second names are Okta's, for a client that it does not know.
        error = str(body.get("error") or body.get("errorCode") or "")
        description = str(body.get("error_description") or body.get("errorSummary") or "")
        is_refusal = status in (400, 401) or (error and status in _STATUSES)
        if not is_refusal or error in _OUTAGES:
            return None
        for secret in filter(None, secrets):
            description = description.replace(secret, "…")
            # A short one could be part of an error's code by chance.
            error = error.replace(secret, "…") if len(secret) >= SHORTEST_SOUGHT else error
        return cls(error or f"HTTP {status}", description, status)

    @property
    def is_oauth(self) -> bool:
        """If not, it may come from something in front of the provider."""
        return bool(_ERROR_CODE.fullmatch(self.error)) and self.error not in _NAMES_OF_STATUSES

    @property
    def names_error(self) -> bool:
        """If not, it is only a page under that status, such as a proxy sends."""
        return self.error != f"HTTP {self._status}"

    @property
    def said(self) -> str:
        """On one line, and safe to show or to store."""
        first_line = self._description.strip().partition("\n")[0].strip()
        said = f"{self.error}: {first_line}" if first_line else self.error
        return printable(said[:_MAX_SAID]).strip()

    @property
    def is_about_client(self) -> bool:
        """Whether the client has failed to prove who it is."""
        if self._status == 401 and self.error in ("unauthorized_client", "access_denied"):
            return True
        return self.error == "invalid_client" or "client_secret" in self._description

    def advice_of_row(self, terms: ProviderSettings) -> str | None:
        return self._first_match(terms.row.advice)

    def setting_to_change(self, terms: ProviderSettings) -> str | None:
        return (
            self.advice_of_row(terms)
            or (_CLIENT_HINT if self.is_about_client else None)
            or self._first_match(_ADVICE)
        )

    def as_failure(self, terms: ProviderSettings) -> CredError:
        """For a refusal of a sign-in, of a job or of a revocation."""
        message = f"the identity provider refused: {self.said}"
        if self.error == "slow_down":
            busy = CredError("unavailable", "the identity provider is rate-limiting", "try later")
            return with_retry_after(busy, self.retry_after)
        if self.error == "expired_token":
            return CredError("login_required", "the sign-in expired", "log in again to retry")
        if self._is_about_scope():
            return self._scope_failure(terms)
        hint = self.setting_to_change(terms) or ASK_ADMIN
        if self.error == "access_denied" and not terms.settings.is_job:
            return CredError("login_required", f"the sign-in was denied ({self.said})", hint)
        return CredError("remote_error", message, hint)

    def _first_match(self, advice: Iterable[Advice]) -> str | None:
        return next((hint for pattern, hint in advice if re.search(pattern, self.said)), None)

    def _is_about_scope(self) -> bool:
        """Cognito has the code in the description, and Keycloak has words of its own."""
        return bool(re.search("invalid_scope|Offline tokens not allowed", self.said))

    def _scope_failure(self, terms: ProviderSettings) -> CredError:
        refused = self._refused_scopes(terms)
        others = [scope for scope in terms.scopes if scope not in refused]
        if terms.settings.is_job:
            hint = "name scopes that this client may have, under `scopes` or with --scope"
        elif refused and others:
            flags = " ".join(f"--scope {shlex.quote(scope)}" for scope in others)
            hint = f"have the provider allow it, or log in without it: {flags}"
        else:
            hint = "name scopes that this client may have, each with --scope"
        if refused:
            what = f"the scope {', '.join(refused)}"
        else:
            what = (
                f"one of the scopes {', '.join(terms.scopes)}"
                if others
                else "a request with no scope"
            )
        return CredError(
            "remote_error", f"the identity provider refused {what} ({self.said})", hint
        )

    def _refused_scopes(self, terms: ProviderSettings) -> list[str]:
        """As far as can be told. Some providers name none, and some name all that were asked."""
        asked, supported = terms.scopes, terms.metadata.scopes_supported
        words = {word.rstrip(".") for word in re.split(r"""[\s,'"\[\]()]+""", self._description)}
        if "Offline" in words:
            words.add("offline_access")
        named = [scope for scope in asked if scope in words]
        if len(asked) == 1 or 0 < len(named) < len(asked):
            return named or list(asked)
        unlisted = [scope for scope in asked if supported and scope not in supported]
        # No OpenID provider refuses `openid`, so with only one other it is that one.
        candidates = unlisted or [scope for scope in asked if scope != "openid"]
        return candidates if unlisted or len(candidates) == 1 else []
