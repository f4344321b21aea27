"""A cost on its own prediction."""

from typing import Any

from iminuit import Minuit

from finitemc._arguments import by_name, named_values, numbers, wrong
from finitemc.cost.hooks import is_cost, rebuilt, total_of
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.solver.problem import Problem


def asimov(cost: Any, values: Any = None) -> Any:
    """The same cost or sum on its own prediction, with its constraints centred on ``values``.

    A fit, scan or test of it gives the median sensitivity. Blind bins get their prediction too,
    and are fitted; masks stay. `fit` warns where the likelihood is biased on such data.

    Parameters
    ----------
    cost
        A cost or a sum of finitemc's costs and constraints. It is not changed.
    values
        By name, or as a fit or its ``values``, or all in order. Any others keep their start.

    Examples
    --------
    >>> import finitemc as fm
    >>> model = {"s": fm.Template([10], variance="zero"), "b": fm.Template([100], 1.0, variance="zero")}
    >>> expected = fm.asimov(fm.PoissonBinnedNLL([0], model, blind=True), {"s": 3})
    >>> expected.n, round(fm.significance(fm.fit(expected), "s"), 2)
    (array([130.]), 2.87)
    """
    if isinstance(cost, Minuit) or not is_cost(cost):
        raise wrong("cost", "a cost or a sum of costs", cost)
    total = total_of(cost)
    if values is not None and named_values(values) is None:
        ordered = numbers("values", values).ravel().tolist()
        if len(ordered) != len(total.parameters):
            raise ValueError(
                f"Got {len(ordered)} values for the parameters {list(total.parameters)}. Name them."
            )
        values = dict(zip(total.parameters, ordered, strict=True))
    x = total.defaults[0].copy()
    problem = Problem.starting(cost, {}) if total.parameters else None
    for name, value in ({} if values is None else by_name("values", values)).items():
        if problem is None:
            raise ValueError(f"There is no parameter {name!r}. The cost has none.")
        x[problem.index(name, may_be_fixed=True)] = value
    expected = Ensemble(total.opened(), x).asimov
    return rebuilt(
        cost, expected.with_channels(lambda channel, at: channel.but(truth=x[at]))
    )
