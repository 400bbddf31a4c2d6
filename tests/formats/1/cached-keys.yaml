serve:
  auth:
    mode: oidc
    oidc:
      issuer: https://id.test/
      audience: omnigraph
      jwks_uri: https://id.test/jwks
