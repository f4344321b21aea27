"""Modifiers, through which parameters change a sample.

Each kind is one file. ``base``, ``systematic``, ``variation`` and ``interpolation`` hold what
they share. ``fm.Shift`` is no modifier: it moves events between bins, in ``model.events``.
"""
