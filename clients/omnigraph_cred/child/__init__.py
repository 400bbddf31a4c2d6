"""Running a command for the user: its variables, its signals and its exit status."""
