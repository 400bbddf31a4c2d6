"""Tokens from an identity provider: discovery, the two flows, jobs, refresh and revocation.

`known` is the table of what each provider does otherwise than the RFCs say. `provider_settings`
lays a server's own settings over its row, and `provider` speaks to the endpoints with the result.
"""
