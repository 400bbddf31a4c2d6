"""Scratch homes, and the real parts that tests run against."""
