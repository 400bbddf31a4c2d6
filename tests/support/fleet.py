"""A control plane that serves signed bundles."""

import json

from joserfc import jws
from joserfc.jwk import OKPKey

from tests.support.gate import ISSUER, Signer, policy
from tests.support.home import write


class Fleet:
    """Bundle N brings its own key, and lets only `actor-N` change the graph."""

    def __init__(self, home, host):
        self.key = OKPKey.generate_key("Ed25519")
        self.signers = {n: Signer(ISSUER, f"k{n}") for n in range(1, 5)}
        self.served = self.bundle(2)
        host.script = lambda _: (
            self.served if callable(self.served) else (200, self.served.encode())
        )
        write(home.cwd / "bundle.pub", self.key.as_pem(private=False))
        plane = {
            "bundle_url": f"{host.url}/bundle",
            "public_keys": ["bundle.pub"],
            "sync_interval": "50ms",
        }
        self.auth = {
            "mode": "oidc",
            "oidc": {"issuer": ISSUER, "audience": "omnigraph"},
            "control_plane": plane,
        }
        home.project(json.dumps({"serve": {"auth": self.auth}}))

    def bundle(self, n, key=None, **changes):
        """Signed here, with no code of the product's."""
        parts = {
            "jwks": {"keys": [self.signers[n].public]},
            "cedar_policy": {"graph.default": policy(**{f"actor-{n}": "change"})},
        }
        payload = {"serial": n, **parts, "actor_allowlist": [f"actor-{n}"], **changes}
        return jws.serialize_compact(
            {"alg": "EdDSA"}, json.dumps(payload), key or self.key, algorithms=["EdDSA"]
        )

    def token(self, key, actor=None):
        return self.signers[key].token(sub=f"actor-{actor or key}")
