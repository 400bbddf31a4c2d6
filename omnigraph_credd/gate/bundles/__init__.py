"""Keys, policies and an allowlist under one signature, for many gates. Begin at `bundle`."""
