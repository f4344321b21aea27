"""Newton's method, for finitemc's own costs."""
