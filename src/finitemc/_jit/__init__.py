"""Compiling with Numba: its options, the disk cache, records in memory, calls and threads."""
