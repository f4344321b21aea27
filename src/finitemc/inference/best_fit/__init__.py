"""The best fit, its predictions and its goodness."""
