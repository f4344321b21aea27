"""The checks of a fit in which a tested parameter is fixed."""

from finitemc._typing import Floats
from finitemc.engine.checks import warn_of_escapes, warn_of_penalties
from finitemc.solver.file_bounds import warn_of_file_bounds
from finitemc.solver.problem import Problem


def check_tested_point(problem: Problem, x: Floats, where: str) -> None:
    """Warn of whatever, besides the data, decides the test statistic at ``x``."""
    if problem.statistic.likelihood_channels(problem.total):
        warn_of_penalties(problem.total, x, where)
        warn_of_escapes(problem.total, x, where)
    warn_of_file_bounds(problem, x, where)
