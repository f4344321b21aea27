"""What one minimisation holds, and how it can end."""

from finitemc._jit.records import Integers, Reals, Struct, cast_to, on_stack
from finitemc.engine.objective import Objective, Request

#: The gradient vanishes, and the true curvature is positive definite.
CONVERGED = 0
#: The gradient vanishes and nothing leads down, but some direction has no curvature.
FLAT = 1
#: The minimum lies where the gradient jumps.
KINK = 2
#: The rest are failures. No step helps, though the gradient promises a gain.
STALLED = 3
OUT_OF_STEPS = 4
#: The model or its derivatives are not finite at the start.
UNDEFINED = 5
#: The user's code raised an error that is to reach the user.
ABORTED = 6

#: The columns of a minimisation's outcome. The distance is the gain still expected, and the
#: conditioning the least share of a curvature that the earlier parameters do not explain.
STATUS, LOWEST, DISTANCE, CONDITIONING, CALLS, OUTCOME_SIZE = range(6)


class Settings(Struct):
    """Routines by address."""

    # LAPACK's routines, or zero for a small problem.
    dpotrf: int
    dpotri: int
    # The solver's own routines.
    minimise: int
    propose: int
    factorise: int
    invert: int


class Search(Struct):
    """One minimisation. Matrices have ``stride`` numbers in a row."""

    settings: Settings
    objective: Objective
    request: Request
    size: int
    stride: int
    free: Integers
    low: Reals
    high: Reals
    calls: int
    #: Whether the true curvature must confirm a minimum.
    confirm: int
    # The present point, and the one on trial.
    value: float
    penalised_bins: int
    x: Reals
    gradient: Reals
    hessian: Reals
    trial: Reals
    trial_gradient: Reals
    trial_hessian: Reals
    fisher: Reals
    #: The damping: the share of Fisher's matrix in the model, and that of the metric.
    blend: float
    ridge: float
    #: Each parameter's curvature, by which damping and distances are measured.
    metric: Reals
    #: If ``corrected``, what a PARTIAL Hessian lacked when that was last measured.
    missing: Reals
    corrected: int
    #: Cholesky's factor for the first ``count`` parameters in ``moving``.
    factor: Reals
    moving: Integers
    count: int
    conditioning: float
    solution: Reals
    #: Where the quadratic model leads within the limits, and what it gains there.
    goal: Reals
    predicted: float


as_settings = cast_to(Settings)
new_search = on_stack(Search)
