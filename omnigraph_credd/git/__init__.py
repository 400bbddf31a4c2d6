"""What git asks of a credential helper: its own entries, and the tokens of declared servers."""
