"""ln L per bin, as plain functions.

They broadcast as NumPy does, and can be called from Numba-jitted code. Where ``sumw``
is not positive, they return −∞ for a bin with data and 0 for one without. Negative or
non-finite ``k`` or ``sumw2`` raise a ``ValueError``; in jitted code they give NaN.
"""

from finitemc.likelihoods.functions import effective, mean, mode, poisson

# These are public. The other files here hold the likelihoods as the costs use them.
__all__ = ["effective", "mean", "mode", "poisson"]
