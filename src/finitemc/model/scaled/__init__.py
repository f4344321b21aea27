"""Any sample times a factor in each bin: ``Scaled``, and the modifiers of reweighted events."""
