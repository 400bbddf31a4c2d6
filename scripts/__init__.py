"""Programs that make the generated parts of the manual. See `make docs` and `make picture`."""
