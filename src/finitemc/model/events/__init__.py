"""Samples that are reweighted events."""
