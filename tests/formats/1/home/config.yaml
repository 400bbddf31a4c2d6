servers:
  prod:
    url: https://graph.example.com
  kept:
    url: https://kept.test
  sso:
    url: https://sso.test
    auth:
      oauth:
        issuer: http://127.0.0.1:35317
        client_id: c
        audience: https://sso.test
  sealed:
    url: https://sealed.test
credentials: {store: file}
