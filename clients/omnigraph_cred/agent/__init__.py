"""Lending a server to another program: a relay on loopback that adds the real credential."""
