"""Expression graphs, and their derivatives."""
