"""What the commands of `omnigraph-cred` and `omnigraph-gate` share: options, prompts and output."""
