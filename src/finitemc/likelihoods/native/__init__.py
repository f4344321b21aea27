"""The likelihoods of HistFactory and Combine: Poisson's, with nuisances in each bin."""
