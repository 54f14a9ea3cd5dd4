"""Seeded random problems, one family a file."""
