"""Expressions in ROOT's and Python's spelling."""
