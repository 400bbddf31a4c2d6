"""A command's own requests to a server, with the user's credential. Begin at `send`."""
