"""From a NumPy weight function to a vectorised kernel with exact derivatives."""
