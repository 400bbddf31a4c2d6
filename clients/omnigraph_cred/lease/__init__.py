"""The client's side of a lease: a relay on loopback, whose every request the daemon judges."""
