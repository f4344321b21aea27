"""What a model is: channels, samples, modifiers, constraints and parameters."""
