"""All channels and constraints of a fit as one compiled ``Objective``."""
