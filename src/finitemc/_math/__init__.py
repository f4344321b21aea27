"""Numerical routines for kernels: vectors, LAPACK and special functions."""
