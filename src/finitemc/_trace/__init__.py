"""The compiler that turns a user's NumPy function into a kernel with exact derivatives."""
