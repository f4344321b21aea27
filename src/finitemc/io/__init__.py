"""ROOT histograms and ntuples, and pyhf workspaces."""
