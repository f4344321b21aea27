"""Histograms and ntuples in ROOT files."""
