"""The uncertainty of post-fit yields, in which the MC's noise counts once.

A predicted yield is off because the parameters are, and because its MC has noise. The two are not
independent: if the MC fluctuates up, the fit scales it down. With the bins' derivatives J, the
variance V that the likelihood gives them, and the Fisher information F = Σ J Jᵀ/V plus the
constraints', a fluctuation δ of one bin's MC moves the parameters by −F⁻¹ J δ/V.
"""

from collections.abc import Sequence

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.cost.spectrum import Prediction
from finitemc.debiasing.parabola import without_outside_costs
from finitemc.engine.channel import Channel
from finitemc.engine.evaluation import DERIVATIVES, VARIANCE, YIELD, Evaluation
from finitemc.inference.tolerances import LEAST_INFORMATION
from finitemc.solver.problem import Problem


def postfit_predictions(
    problem: Problem, covariance: Floats, regions: Sequence[tuple[Channel, Ints]]
) -> list[Prediction]:
    """Predict some channels of a fit, whose covariance is given."""
    x = problem.values
    responses: dict[Channel, Floats] = {}
    if any(channel.resamples_mc for channel, _ in problem.total.regions):
        covariance, responses = _with_mc_noise(problem, covariance)
    predictions = []
    for channel, indices in regions:
        evaluation = Evaluation(channel, x[indices], derivatives=True, fitted=True)
        block = covariance[np.ix_(indices, indices)]
        predictions.append(Prediction(evaluation, block, responses.get(channel)))
    return predictions


def _with_mc_noise(
    problem: Problem, covariance: Floats
) -> tuple[Floats, dict[Channel, Floats]]:
    """Return the parameters' real covariance, and how they follow each channel's MC noise."""
    information = _constraint_information(problem, covariance)
    # The variance that the MC gives the gradient: all of it, and what the likelihood knows of.
    from_mc, known_from_mc = np.zeros((2, *covariance.shape))
    pulls = []
    for channel, indices in problem.total.channels:
        rows = Evaluation(channel, problem.values[indices], derivatives=True).total
        pull = rows[DERIVATIVES:] * _inverse_variances(channel, rows)
        block = np.ix_(indices, indices)
        information[block] += pull @ rows[DERIVATIVES:].T
        # Nuisances in each bin have their own, exact propagation.
        if channel.resamples_mc and rows[VARIANCE].any():
            noise = (pull * rows[VARIANCE]) @ pull.T
            from_mc[block] += noise
            known_from_mc[block] += noise * channel.likelihood.sees_mc_variance
            pulls.append((channel, indices, pull))
    if not pulls:
        return covariance, {}

    root, eigenvalues = _common_axes(covariance, information)
    inverse = (root / eigenvalues) @ root.T
    # The fit's covariance differs a little from F⁻¹. Taking the MC's share of it, and not the
    # MC's part of F⁻¹, keeps that difference from swamping the data's part where the MC dominates.
    geometric_mean = (root / np.sqrt(eigenvalues)) @ root.T
    from_data = covariance - geometric_mean @ known_from_mc @ geometric_mean
    responses = {
        channel: -inverse[np.ix_(indices, indices)] @ pull
        for channel, indices, pull in pulls
    }
    return from_data + inverse @ from_mc @ inverse, responses


def _inverse_variances(channel: Channel, rows: Floats) -> Floats:
    """Return 1/V for the bins that are fitted, and zero for the others."""
    likelihood = channel.likelihood
    variance = np.maximum(rows[YIELD], 0.0) / channel.scale
    if likelihood.sees_mc_variance:
        variance += rows[VARIANCE]
    if likelihood.extra_variance is not None:
        variance += likelihood.extra_variance
    used = channel.active & (variance > 0)
    return 1 / np.where(used, variance, np.inf)


def _constraint_information(problem: Problem, covariance: Floats) -> Floats:
    """Return the Hessian of the Gaussian constraints and of the costs from outside finitemc."""
    x = problem.values
    errors = np.sqrt(covariance.diagonal())
    errors = np.where(errors > 0, errors, problem.errors)
    total = without_outside_costs(problem.total, x, errors, problem.bounds)
    information = np.zeros_like(covariance)
    for gaussian, indices in total.gaussians:
        precision = gaussian.precision_at(x[indices])
        if not gaussian.is_correlated:
            precision = np.diag(precision)
        information[np.ix_(indices, indices)] += precision
    return information


def _common_axes(covariance: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Return R and λ such that the covariance is R Rᵀ, and Rᵀ F R is the diagonal matrix of λ."""
    errors = np.sqrt(covariance.diagonal())
    units = np.where(errors > 0, errors, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    root = errors[:, np.newaxis] * axes * np.sqrt(variances.clip(min=0.0))
    eigenvalues, rotation = np.linalg.eigh(root.T @ information @ root)
    # The MC's noise cannot move the parameters in a direction that no bin measures.
    return root @ rotation, np.where(
        eigenvalues > LEAST_INFORMATION, eigenvalues, np.inf
    )
