"""Saving results to files, and loading them again."""
