"""What an operator does to a gate's files: writes the first ones, and lets people in and out."""
