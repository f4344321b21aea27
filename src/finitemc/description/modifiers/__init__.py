"""Modifiers, through which parameters change a sample. Each kind is one file."""
