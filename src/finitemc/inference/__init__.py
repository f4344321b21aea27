"""Fits, scans, toys, limits and posteriors."""
