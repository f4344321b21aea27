"""Any histogram as checked, aligned float64 arrays."""
