"""The figures of a fit's parameters, and of a model's variations."""

import dataclasses
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count, names
from finitemc._messages import nearest
from finitemc.cost.regions import region_of
from finitemc.cost.spectrum import Prediction, Spectrum
from finitemc.debiasing.estimate import Debiased, priors_behind
from finitemc.engine.evaluation import Evaluation
from finitemc.inference.best_fit.saved import priors_of
from finitemc.solver.problem import Problem


def plot_pulls(
    m: Minuit | Debiased,
    most: int | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Draw how far the fit has pulled and narrowed each constrained parameter. Returns the axes.

    Parameters
    ----------
    m
        A fitted Minuit object, or the result of `debias`. Drawn on the axes of its fit, that
        shows which constraints are false, and writes beside each what share of it is noise.
    most
        The number of parameters to show, which are those that have moved or narrowed most.
        The default is all.
    ax, label, color
        The axes to draw on, by default a new figure, and this fit's label and colour. Several
        fits on the same axes stand side by side.
    """
    from finitemc.plot.parameters import draw_pulls

    noise: dict[str, float] = {}
    if isinstance(m, Debiased):
        priors = priors_behind(m)
        noise = m.noise
        label = label or "debiased"
    else:
        priors = priors_of(Problem.of(m))
        priors = {name: each for name, each in priors.items() if not m.fixed[name]}
    pulls = {
        name: ((m.values[name] - centre) / width, m.errors[name] / width)
        for name, (centre, width) in priors.items()
    }
    if not pulls:
        raise ValueError(
            "No free parameter has a constraint, so none has a pull. See fm.constrained."
        )
    if most is not None:
        most = count("most", most, 1)
    return draw_pulls(ax, pulls, most, label, color, noise)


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
        The axes to draw on. The default is a new figure.
    """
    from finitemc.plot.parameters import draw_correlations

    problem = Problem.of(m)
    if m.covariance is None:
        raise ValueError("This Minuit object has no covariance. Call fm.fit(m) first.")
    matrix = np.nan_to_num(np.array(m.covariance.correlation()))
    if parameters is None:
        strongest = np.abs(matrix - np.diag(matrix.diagonal())).max(axis=1)
        ranking = np.argsort(-strongest, kind="stable").tolist()
        order = [i for i in ranking if problem.free[i]]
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
    """Draw a prediction with one parameter moved up and down by its constraint's width.

    Where the histograms of the variations have errors, those are drawn as bars. It returns
    the axes.

    Parameters
    ----------
    cost
        A cost or sum, at its start values; or a Minuit object, at its values.
    parameter
        A systematic, or another constrained parameter. In a Minuit object, any other moves by
        its error.
    sample
        The sample to draw. The default is the sum of all samples.
    channel
        As for `postfit`.
    ax, axis
        The axes to draw on, and for several dimensions the axis to project on.
    """
    from finitemc.plot.variations import draw_variations

    problem = Problem.starting(cost, {})
    index = problem.index(parameter, may_be_fixed=True)
    region, indices = region_of(problem.total, channel)
    step = np.zeros(len(problem.names))
    step[index] = _width(problem, index)
    known = [each.name for each in region.model.sources]
    if sample is not None and str(sample) not in known:
        raise ValueError(f"There is no sample {sample!r}. {nearest(sample, known)}")
    sides = {}
    for side, sign, label in (("up", 1, "+1σ"), ("down", -1, "−1σ")):
        evaluation = Evaluation(region, (problem.values + sign * step)[indices])
        with_errors = evaluation.take_errors_of_variation(parameter, side)
        has_errors = bool(with_errors) if sample is None else sample in with_errors
        sumw, variance = _view(evaluation, sample, axis).total
        errors = np.sqrt(variance) if has_errors else None
        sides[f"{parameter} {label}"] = sumw, errors
    nominal = _view(Evaluation(region, problem.values[indices]), sample, axis)
    title = " in ".join(filter(None, [sample or "All samples", region.grid.name]))
    return draw_variations(ax, title, nominal, sides)


def _view(
    evaluation: Evaluation, sample: str | None, axis: int | str | None
) -> Spectrum:
    """Return a prediction along one axis, whose ``total`` is the chosen sample or the sum."""
    from finitemc.plot.spectrum import views_of

    spectrum = Prediction(evaluation).spectrum("")
    if axis is None or not spectrum.projections:
        spectrum = views_of(spectrum)[0]
    else:
        spectrum = spectrum.projections[spectrum.grid.position(axis)]
    if sample is None:
        return spectrum
    return dataclasses.replace(spectrum, total=spectrum.samples[sample])


def _width(problem: Problem, index: int) -> float:
    """Return a parameter's 1σ step: the width of its constraint, or else its error in the fit."""
    name = problem.names[index]
    priors = problem.total.priors()
    declared = problem.total.parameters[name].constraint
    if index in priors:
        return priors[index][1]
    if declared is not None:
        return declared.width
    if not problem.fitted:
        raise ValueError(
            f"{name!r} has no constraint to tell how far it moves. Pass a fit instead."
        )
    return float(problem.errors[index])
