"""Reading any library's histograms into checked float64 arrays on the data's bins."""
