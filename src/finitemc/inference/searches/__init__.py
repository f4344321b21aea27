"""Searches for a signal: significances, upper limits and the impacts of nuisances."""
