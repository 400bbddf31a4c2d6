"""The daemon's side of a gate: who is this token, and may they do this? Begin at `authorizer`."""
