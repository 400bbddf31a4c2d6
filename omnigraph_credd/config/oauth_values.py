"""The values of an `oauth` block that have rules of their own. A file and a flag obey the same."""

from __future__ import annotations

import re
from typing import Annotated, Literal
from urllib.parse import urlsplit

from omnigraph_credd.config.schema import Invalid
from omnigraph_credd.core.endpoint import BadUrl, is_url, parse_endpoint

# Each has a key of its own, or is ours to set. Some would put a secret into the file.
_RESERVED_PARAMETERS = frozenset(
    {
        *("client_id", "client_secret", "client_assertion", "client_assertion_type", "password"),
        *("code_challenge", "code_challenge_method", "code_verifier", "grant_type", "state"),
        *("redirect_uri", "resource", "response_mode", "response_type", "scope"),
    }
)


def is_resource(text: str) -> bool:
    return is_url(text) or text.startswith("urn:")


def read_resource(text: str) -> str | Literal[False]:
    if text.lower() == "false":
        return False
    if not (is_resource(text) and text.isprintable()):
        raise Invalid("expected a URI, or false", "write it like https://graph.example.com")
    return text


def read_redirect(text: str) -> str:
    """Kept as written, since a provider compares it letter for letter."""
    hint = "write it like http://localhost:8765/callback"
    try:
        endpoint = parse_endpoint(text)
    except BadUrl as problem:
        raise Invalid(f"the URL {problem}", hint) from None
    # A browser would send any other character in another form than we wait for.
    is_plain = re.fullmatch(r"http://[\w.:\[\]-]+(/[\w~-][\w.~-]*)*/?", text, re.ASCII)
    if not (is_plain and endpoint.is_loopback) or urlsplit(text).netloc.endswith(":"):
        raise Invalid("must be a plain http:// address on this machine", hint)
    return text


def read_parameter_name(text: str) -> str:
    if not re.fullmatch(r"[\w.:-]{1,64}", text, re.ASCII):
        raise Invalid("expected a parameter's name", "give a name such as prompt, and its value")
    if text.lower() in _RESERVED_PARAMETERS:
        raise Invalid(
            f"{text} cannot be set as a parameter", "remove it, or use the setting of that name"
        )
    return text


Resource = Annotated[str | Literal[False], lambda node: read_resource(node.value.strip())]
RedirectUri = Annotated[str, lambda node: read_redirect(node.value.strip())]
ParameterName = Annotated[str, lambda node: read_parameter_name(node.value)]
