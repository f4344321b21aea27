"""The figures of a fit's parameters, and of a model's variations."""

import dataclasses
import math
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count, names
from finitemc._messages import nearest
from finitemc._typing import Floats
from finitemc.cost.regions import region_of
from finitemc.engine.spectrum import Prediction
from finitemc.inference.best_fit.saved import priors_of
from finitemc.solver.problem import Problem


def plot_pulls(
    m: Minuit,
    most: int | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Draw how far the fit has moved each constrained parameter, and narrowed it. Returns the axes.

    Parameters
    ----------
    m
        A fitted Minuit object.
    most
        Show only so many: those that have moved or narrowed most.
    ax, label, color
        The default is a new figure. Several fits on the same axes stand side by side.
    """
    from finitemc.plot.parameters import draw_pulls

    priors = priors_of(Problem.of(m))
    pulls = {
        name: ((m.values[name] - centre) / width, m.errors[name] / width)
        for name, (centre, width) in priors.items()
        if not m.fixed[name]
    }
    if not pulls:
        raise ValueError(
            "No free parameter has a constraint, so none has a pull. See fm.constrained."
        )
    return draw_pulls(
        ax, pulls, None if most is None else count("most", most, 1), label, color
    )


def plot_correlations(
    m: Minuit, parameters: Any = None, *, most: int = 20, ax: Any = None
) -> Any:
    """Draw the correlation matrix, and return the axes.

    Parameters
    ----------
    m
        A fitted Minuit object.
    parameters
        The names to show. The default is the ``most`` free ones with the strongest correlations.
    ax
        The default is a new figure.
    """
    from finitemc.plot.parameters import draw_correlations

    problem = Problem.of(m)
    if m.covariance is None:
        raise ValueError("This Minuit object has no covariance. Call fm.fit(m) first.")
    matrix = np.nan_to_num(np.array(m.covariance.correlation()))
    if parameters is None:
        strongest = np.abs(matrix - np.diag(matrix.diagonal())).max(axis=1)
        order = [
            i for i in np.argsort(-strongest, kind="stable").tolist() if problem.free[i]
        ]
        indices = sorted(order[: count("most", most, 1)])
    else:
        indices = list(map(problem.index, names("parameters", parameters)))
    if not indices:
        raise ValueError("There is no free parameter to show. Name one.")
    return draw_correlations(
        ax, [problem.names[i] for i in indices], matrix[np.ix_(indices, indices)]
    )


def plot_variations(
    cost: Any,
    parameter: str,
    sample: str | None = None,
    channel: Any = None,
    *,
    ax: Any = None,
    axis: int | str | None = None,
) -> Any:
    """Draw a prediction with one parameter moved up and down by its constraint's width. Returns the axes.

    Parameters
    ----------
    cost
        A cost or sum, at its start values; or a Minuit object, at its values.
    parameter
        A systematic, or another constrained parameter. In a Minuit object, any other moves by
        its error.
    sample
        The default is the sum of all samples.
    channel
        As for `postfit`.
    ax, axis
        The axes to draw on, and for several dimensions the axis to project on.
    """
    from finitemc.plot.spectrum import views_of
    from finitemc.plot.variations import draw_variations

    problem = Problem.starting(cost, {})
    index, (found, indices) = (
        problem.index(parameter, may_be_fixed=True),
        region_of(problem.total, channel),
    )
    declared = problem.total.parameters[parameter].constraint
    width = (problem.total.priors().get(index) or declared or (0, math.nan))[1]
    if math.isnan(
        width := problem.errors[index]
        if math.isnan(width) and problem.fitted
        else width
    ):
        raise ValueError(
            f"{parameter!r} has no constraint to tell how far it moves. Pass a fit instead."
        )
    known = [each.name for each in found.model.sources]
    if sample is not None and str(sample) not in known:
        raise ValueError(f"There is no sample {sample!r}. {nearest(sample, known)}")

    def view(x: Floats) -> Any:
        whole = Prediction(found, x[indices]).spectrum("")
        one = (
            views_of(whole)[0]
            if axis is None or not whole.projections
            else whole.projections[whole.grid.position(axis)]
        )
        return (
            one
            if sample is None
            else dataclasses.replace(one, total=one.samples[sample])
        )

    step = np.eye(len(problem.names))[index] * width
    sides = {
        f"{parameter} {text}σ": view(problem.values + sign * step).total[0]
        for text, sign in (("+1", 1), ("−1", -1))
    }
    title = " in ".join(filter(None, [sample or "All samples", found.grid.name]))
    return draw_variations(ax, title, view(problem.values), sides)
