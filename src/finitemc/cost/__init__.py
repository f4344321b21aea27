"""Costs, which join data, a model and a likelihood for Minuit."""
