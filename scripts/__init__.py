"""Programs that make the generated parts of the manual. See `make man` and `make picture`."""
