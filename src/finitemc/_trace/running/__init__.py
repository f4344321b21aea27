"""Generating code from a graph, and running it over events."""
