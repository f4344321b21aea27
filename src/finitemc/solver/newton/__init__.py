"""Newton's method, for finitemc's own costs. The main loop is in ``iteration.py``."""
