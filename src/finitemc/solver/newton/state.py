"""The state of one minimisation, which all steps of Newton's method share."""

from finitemc._jit.records import Integers, Reals, Struct, cast_to, on_stack
from finitemc.engine.objective import Objective, Request


class NewtonRoutines(Struct):
    """The addresses of large routines, which are compiled once and not into each caller."""

    # LAPACK's routines, or zero for a small problem.
    dpotrf: int
    dpotri: int
    # The solver's own routines.
    minimize: int
    advance: int
    try_step: int
    propose: int
    factorise: int
    solve: int
    invert: int


class Search(Struct):
    """One minimisation, which the kernels call ``s``.

    Matrices have ``stride`` numbers in a row. Fields that say "whether" hold 0 or 1.
    """

    # The task.
    routines: NewtonRoutines
    objective: Objective
    request: Request
    size: int
    stride: int
    free: Integers
    low: Reals
    high: Reals
    #: The EDM at which the fit may stop.
    tolerance: float
    #: Whether the exact Hessian must confirm a minimum.
    confirm: int

    # The present point.
    x: Reals
    value: float
    gradient: Reals
    hessian: Reals
    fisher: Reals
    #: The number of bins that have data but no positive prediction.
    penalised_bins: int

    # The point on trial.
    trial: Reals
    trial_gradient: Reals
    trial_hessian: Reals

    # The quadratic model's matrix is (1 − damping) × Hessian + damping × Fisher + ridge × metric.
    damping: float
    ridge: float
    #: A positive curvature for each parameter, by which lengths are measured.
    metric: Reals

    # Most steps use a partial Hessian, which lacks the terms that need finite differences.
    #: Whether such terms exist, and must be added before a minimum is accepted.
    partial: int
    #: Whether ``hessian`` is exact at the present point, or need not be.
    exact: int
    #: Whether ``missing`` holds those terms from an earlier point, and ``hessian`` includes them.
    corrected: int
    missing: Reals

    # The linear system, over the first ``count`` parameters that ``moving`` lists.
    moving: Integers
    count: int
    #: The lower Cholesky factor of the model's matrix.
    factor: Reals
    conditioning: float
    solution: Reals

    # The proposed step.
    #: The model's minimum within the bounds, and the gain that it predicts there.
    goal: Reals
    predicted: float
    #: The estimated distance to the minimum, and the value of it that counts as converged here.
    edm: float
    target_edm: float
    #: Whether the undamped model was tried and is positive definite.
    definite: int
    #: Whether the step comes from the damped model.
    damped: int
    #: Whether damped steps are going so well that the undamped model was not tried.
    cruising: int

    # The progress so far.
    last_edm: float
    #: The last step's length, as a fraction of the proposed one.
    last_length: float
    #: The last step's gain if it was damped, and otherwise zero.
    last_damped_gain: float
    #: The number of steps in a row that have gained next to nothing.
    slow_steps: int
    #: The number of steps since the Hessian was last completed.
    partial_steps: int
    calls: int


as_routines = cast_to(NewtonRoutines)
new_search = on_stack(Search)
