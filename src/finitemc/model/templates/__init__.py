"""Samples that are histograms."""
