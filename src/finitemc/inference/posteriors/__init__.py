"""The Bayesian posterior, and samples from it."""
