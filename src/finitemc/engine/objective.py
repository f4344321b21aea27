"""All that a solver knows of a problem: ``call(objective.evaluate, objective, request)``.

That returns −ln L up to a constant, or NaN where the model is undefined.
"""

from finitemc._jit.calls import CallbackRecord
from finitemc._jit.records import Reals, Struct, cast_to, on_stack

#: What a request asks for besides the value. From ``GRADIENT`` on, there is a gradient.
VALUE, GRADIENT = 0, 1
#: The Fisher information: a curvature that is never negative, and that suits long steps.
FISHER = 2
#: The Hessian, but for the parts that cost one evaluation per parameter.
PARTIAL = 3
#: The whole Hessian.
EXACT = 4


class Watch(Struct):
    """What a kernel needs to notice an interrupt; see ``watch.py``."""

    #: The address of a C function that reads the time.
    clock: int
    check: CallbackRecord


class Objective(Struct):
    """A function of ``size`` parameters, or a batch of toys of one."""

    evaluate: int
    #: The address of whatever ``evaluate`` needs to know.
    context: int
    size: int
    #: The length of a gradient and of a curvature's rows, and the number of those rows.
    stride: int
    #: How many doubles of scratch a request needs: up to ``GRADIENT``, and beyond.
    small_scratch: int
    large_scratch: int
    #: Whether ``PARTIAL`` leaves anything out.
    incomplete: int
    watch: Watch


class Request(Struct):
    """One thread's question, and the space for its answer."""

    order: int
    toy: int
    x: Reals
    gradient: Reals
    curvature: Reals
    scratch: Reals
    #: Whether the scratch still holds what an earlier request for this toy left there.
    warm: int
    #: Set after an interrupt, or if the user's code failed for good. No answer is valid then.
    aborted: int
    #: Set by the objective if Python found the model undefined, and so has an error to show.
    refused: int
    #: For ``watch.py``: the work since it read the clock, and the time when it last called Python.
    work: int
    checked_at: int
    #: Set by the objective: how many bins have data but no positive prediction.
    penalised_bins: int
    #: If not null, where each bin's prediction is to go.
    predictions: Reals
    # The rest is for EXACT, which takes differences.
    low: Reals
    high: Reals
    #: Each parameter's error with all others fixed. It is zero for a fixed one.
    widths: Reals
    #: Each parameter's size, for when nothing else is known.
    units: Reals


as_objective = cast_to(Objective)
new_request = on_stack(Request)
