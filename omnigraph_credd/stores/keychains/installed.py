"""Whether the keyring library is needed at all. It is slow to load, and this is not. It blocks."""

from __future__ import annotations

import importlib.util
import os
import sys

from omnigraph_credd.stores.keychains.base import KeychainQuestion

# With these, keyring can reach KWallet or libsecret without the Secret Service's interface.
_BINDINGS = ("dbus", "gi")


def may_be_chosen(question: KeychainQuestion) -> bool:
    """Whether the user may have named a back end, in a variable or in keyring's config file."""
    folder = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    config = os.path.join(folder, "python_keyring", "keyringrc.cfg")
    return bool(question["backend"]) or os.path.exists(config)


def has_others(question: KeychainQuestion) -> bool:
    """Whether there may be a keychain other than the Secret Service."""
    if sys.platform != "linux" or may_be_chosen(question):
        return True
    if question["buses"] and any(map(importlib.util.find_spec, _BINDINGS)):
        return True
    from importlib.metadata import entry_points

    plug_ins = entry_points(group="keyring.backends")
    # keyring lists its own back ends there too, so finding none means that the search failed.
    packages = {plug_in.module.partition(".")[0] for plug_in in plug_ins}
    return packages != {"keyring"}
