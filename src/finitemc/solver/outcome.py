"""How a minimisation can end, and the columns in which kernels report that."""

#: The gradient vanishes, and the Hessian is positive definite.
CONVERGED = 0
#: The gradient vanishes and nothing leads down, but some direction has no curvature.
FLAT = 1
#: The minimum lies where the gradient jumps. All higher statuses are failures.
KINK = 2
#: No step lowers the cost, though the gradient promises a gain.
STALLED = 3
#: The fit was still moving after the last step that it was allowed.
OUT_OF_STEPS = 4
#: The cost or its derivatives are not finite.
NOT_FINITE = 5
#: The user's code raised an error that is to reach the user.
INTERRUPTED = 6

#: The columns of a row of outcomes, which ``result.FitOutcome`` describes.
STATUS, LOWEST, EDM, CONDITIONING, CALLS, OUTCOME_SIZE = range(6)
