"""Estimates and tests without the bias that the MC's noise gives a likelihood."""
