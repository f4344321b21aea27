"""Calling a function with tracers in place of numbers, to record what it does."""
