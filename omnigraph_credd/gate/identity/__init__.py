"""Who is calling: static tokens, and the JWTs of identity providers. Begin at `base`."""
