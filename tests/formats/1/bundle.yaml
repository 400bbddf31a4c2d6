serve:
  auth:
    mode: oidc
    oidc:
      issuer: https://id.test/
      audience: omnigraph
    control_plane:
      bundle_url: file:///srv/omnigraph/bundle.jws
      public_keys: [bundle.pub]
