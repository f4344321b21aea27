"""Files: ROOT histograms and ntuples, pyhf workspaces, Combine datacards and saved results."""
