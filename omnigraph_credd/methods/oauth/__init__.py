"""Sign-in through an identity provider: discovery, the two flows, refresh and revocation."""
