"""From parameters to ``sumw`` and ``sumw2`` in each bin.

A *component* is what the user states. It describes itself as a ``Sample``, which ``lowering``
turns into a *source*: the object that evaluates that sample.
"""
