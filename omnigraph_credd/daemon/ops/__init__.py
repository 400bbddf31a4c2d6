"""Every operation of the socket, by the module that holds it. A module loads on first use.

An operation only unpacks its request, calls a lower layer and packs the reply. `wire.messages` has
their types, and docs/protocol.md describes them.
"""

_BY_MODULE = {
    "credentials": ("get", "locate"),
    "login": (
        *("store", "erase", "try_token", "name_login", "login_plan"),
        *("sign_in_plan", "sign_in_job", "sign_in_begin", "sign_in_finish"),
    ),
    "servers": ("server_list", "server_remove", "server_rename", "try_server"),
    "git": ("git_get", "git_store", "git_erase"),
    "stock": ("helper", "prepare_exec", "server_contract"),
    "reports": ("status", "doctor"),
    "stores": ("vault_init", "vault_passwd", "unlock", "lock", "move", "stored", "erase_all"),
    "config": (
        *("config_view", "config_check", "config_migrate", "setup_omnigraph"),
        *("use", "default"),
    ),
    "queries": ("prepare_query",),
    "control": ("hello", "info", "stop", "audit"),
    "gate": ("gate_open", "gate_join", "verify", "release", "gate_health", "gate_explain"),
    "leases": (
        *("lease_open", "lease_judge", "lease_refused", "lease_credential", "lease_wait"),
        *("lease_close", "lease_revoke", "leases", "lease_log"),
    ),
    "policy": ("policy_check", "policy_explain", "policy_test"),
    "bundles": ("bundle_keygen", "bundle_sign", "bundle_verify"),
}

MODULES = {name: f"{__name__}.{module}" for module, names in _BY_MODULE.items() for name in names}
