"""Any sample times a factor in each bin."""
