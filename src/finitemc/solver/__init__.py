"""One minimiser for any sum of costs, and the way from and to Minuit."""
