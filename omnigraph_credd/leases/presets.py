"""A preset as `agent` is told of it: whole, and with what is known of its logins."""

from __future__ import annotations

from pathlib import Path

from omnigraph_credd.config import presets
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.presets import BrokeredKey
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import targets
from omnigraph_credd.wire.errors import LockedError, NotFoundError
from omnigraph_credd.wire.messages import KeyFields, PresetReply


async def described(
    name: str, config: Config, home: Path, finder: CredentialFinder, caller: Caller
) -> PresetReply:
    """Its own home lies in the OmniGraph home, where every other sandbox hides it."""
    preset = presets.resolve(name, config.operator.settings.presets)
    keys = preset.keys.items()
    return {
        "home": str(home / "homes" / name),
        "command": list(preset.command),
        "arguments": list(preset.arguments),
        "needs_mcp": preset.needs_mcp,
        "hosts": list(preset.hosts),
        "sign_in_hosts": list(preset.sign_in_hosts),
        "read": list(map(str, preset.read)),
        "write": list(map(str, preset.write)),
        "pass_env": list(preset.pass_env),
        "env": preset.env,
        "home_files": preset.home_files,
        "brokered": [await _key_fields(*each, config, finder, caller) for each in keys],
    }


async def _key_fields(
    variable: str, key: BrokeredKey, config: Config, finder: CredentialFinder, caller: Caller
) -> KeyFields:
    return {
        "variable": variable,
        "login": key.login,
        "login_url": await _url_of_login(key.login, config, finder, caller),
        "url": str(key.url) if key.url else None,
        "header": key.header or "authorization",
        "url_variable": key.url_variable,
        "path": key.path or "",
        "arguments": list(key.arguments or ()),
    }


async def _url_of_login(
    login: str | None, config: Config, finder: CredentialFinder, caller: Caller
) -> str | None:
    """None if there is no such login. No source is run, and no store is unlocked."""
    server = config.operator.servers.by_name.get(login or "")
    if server is None:
        return None
    try:
        target = targets.by_server(config, server, caller)
        await finder.find(target, config, caller.inspecting(), dry_run=True)
    except NotFoundError:
        return None
    except LockedError:
        pass  # It is there, and the person is asked when it is needed.
    return str(server.endpoint)
