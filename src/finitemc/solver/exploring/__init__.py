"""Series of related fits: other start values, other minima, and profiles."""
