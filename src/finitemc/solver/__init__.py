"""Minimisation of any sum of costs. Start with `Problem`, in ``problem.py``."""
