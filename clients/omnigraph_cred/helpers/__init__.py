"""The credential helpers that other programs run. They start often, so they import little."""
