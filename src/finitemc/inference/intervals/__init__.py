"""Profile-likelihood scans, with their confidence intervals and contours."""
