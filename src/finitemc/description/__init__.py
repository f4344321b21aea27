"""What a model is: channels, samples, modifiers, constraints and parameters.

Everything here is immutable. Components and file readers produce a description,
``model.lowering`` turns it into kernels, and file writers read it.
"""
