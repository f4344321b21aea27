"""Conversion from and to Minuit objects, and fits by Migrad."""
