"""The warning that a bound from a workspace or a datacard, and not the data, decides a result."""

import numpy as np

from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.description.statistics import LOWEST_FACTOR
from finitemc.solver.problem import Problem


def warn_of_file_bounds(problem: Problem, x: Floats, where: str) -> None:
    """Warn of parameters that lie at such a bound. One at zero is physical, and does not count."""
    stopped = []
    for i in np.flatnonzero(problem.at_bound(x)).tolist():
        declared = problem.total.parameters[problem.names[i]]
        bound = min(problem.bounds[:, i], key=lambda end: abs(end - x[i]))
        is_from_file = declared.technical_bounds and bound in (
            declared.low,
            declared.high,
        )
        if is_from_file and abs(bound) > LOWEST_FACTOR:
            stopped.append(f"{problem.names[i]!r} at {bound:g}")
    if stopped:
        warn(
            f"At {where}, a bound from the file or its format's default stops "
            f"{listing(stopped, most=3)}, and so decides the result. Widen it with m.limits."
        )
