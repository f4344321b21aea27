"""Templates that were filled from the same events, and so share their noise."""
