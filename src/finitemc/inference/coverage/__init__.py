"""Pseudo-experiments (toys), which measure coverage and calibrate tests."""
