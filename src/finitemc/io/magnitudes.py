"""The range of the numbers that a workspace or a datacard may hold."""

#: Within these sizes, the square of a number and the quotient of two stay finite and above zero.
SMALLEST_NUMBER, LARGEST_NUMBER = 1e-100, 1e100
