"""The fused kernel, which evaluates all channels and constraints in one call."""
