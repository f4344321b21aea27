"""A user's function as it is: its arguments, what it captures, and numerical derivatives."""
