"""The way from and to Minuit."""
