"""The debiased test on a published workspace, against its formulae on pyhf's yields.

On this workspace the debiased limit is 5% above pyhf's. That is what the formulae give for a
signal region whose background has only a few MC events.
"""

import copy
import json

import numpy as np
import pyhf
import pytest
from real_models import quietly

import finitemc as fm
from finitemc.debiasing.methods import surveyed
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT

pytestmark = pytest.mark.filterwarnings("ignore:.*RefResolver.*:DeprecationWarning")
STEP = 1e-6


def errors_as_yields(spec):
    """The workspace whose yields are the MC errors. Factors scale those, and shapes do not."""
    spec = copy.deepcopy(spec)
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            stated = [
                m["data"] for m in sample["modifiers"] if m["type"] == "staterror"
            ]
            sample["data"] = stated[0] if stated else [0.0]
            for modifier in sample["modifiers"]:
                if modifier["type"] == "histosys":
                    modifier["data"] = dict.fromkeys(modifier["data"], sample["data"])
    return spec


def yields_and_gradients(spec, values):
    """pyhf's yields by bin and sample, and their derivatives by the named parameters."""
    model = pyhf.Workspace(spec).model(batch_size=len(values) + 1)
    points = np.tile(model.config.suggested_init(), (len(values) + 1, 1))
    for i, (name, value) in enumerate(values.items()):
        points[:, model.config.par_slice(name)] = value
        points[i + 1, model.config.par_slice(name)] += STEP
    found = model.main_model.expected_data(points, return_by_sample=True).T
    return found[..., 0], (found[..., 1:] - found[..., :1]) / STEP


def one_bin(k, m, dm, s, half_ds):
    """Return u, its Jacobian, its variance, g, and the factor on g³ in its skewness."""
    kept = np.minimum(s, m * m)  # beyond one event, an error is a plain variance
    half_ds = half_ds * np.divide(kept, s, out=np.zeros(len(s)), where=s > 0)[:, None]
    extra = (s - kept).sum()

    def weight(k, w=0.0, dw=0.0, cross=0.0, lent=0.0):
        rate, noise = m.sum() - w + lent, kept.sum() - w * w
        tilt = (half_ds.sum(0) - cross) * (k - m.sum() + w) / (rate + noise + extra)
        return (dm.sum(0) - dw + tilt) / (rate + extra + k * noise / rate)

    g, fewer = weight(k), weight(k - 1)
    trust = m.sum() / (m.sum() + kept.sum())
    u, jacobian = k * fewer, np.outer(g, dm.sum(0))
    variance = (1 - trust) * k * np.outer(fewer, fewer) + extra * np.outer(g, g)
    variance -= k * np.outer(fewer - g, fewer - g)
    third = trust * m.sum() + (1 - trust) * k
    for j in np.flatnonzero(m):
        w = kept[j] / m[j]
        dw = w * (m[j] * dm[j] + half_ds[j]) / (m[j] ** 2 + kept[j])
        is_only_event = kept[j] == m[j] ** 2
        # If a fraction of an event is left, its error stands for its yield.
        lent = max(np.sqrt(abs(w * (m[j] - w))) - abs(m[j] - w), 0.0)
        without = weight(k, w, dw, half_ds[j] if is_only_event else w * dw, lent)
        u = u - m[j] * without
        if w:
            jacobian += m[j] / w * np.outer(without - g, dw)
        variance += (kept[j] + trust * m[j]) * np.outer(without, without)
        variance -= kept[j] * np.outer(without - g, without - g)
        third += 2 * kept[j] * w
    bias = u - g * (k - m.sum())
    return u, jacobian, variance + np.outer(bias, bias), g, third


def test_stau_near_its_limit(data_dir):
    spec = json.loads((data_dir / "atlas/stau.json").read_text())
    problem = Problem.of(quietly(fm.fit, fm.from_pyhf(spec, "native")))
    poi = problem.index("mu_SIG")
    problem, landscape = surveyed(problem, [poi], debias=True)
    found = problem.minimize(landscape.best.x, {poi: 1.0}, FIT)
    values = dict(zip(problem.names, found.x, strict=True))

    workspace = pyhf.Workspace(spec)
    model = workspace.model()
    m, dm = yields_and_gradients(spec, values)
    errors, d_errors = yields_and_gradients(errors_as_yields(spec), values)
    counts = workspace.data(model, include_auxdata=False)
    bins = map(one_bin, counts, m, dm, errors**2, errors[..., None] * d_errors)
    u, jacobian, variance, g, third = map(np.array, zip(*bins, strict=True))
    u, jacobian, variance = u.sum(0), jacobian.sum(0), variance.sum(0)
    for i, (name, value) in enumerate(values.items()):
        if (parameter := model.config.param_set(name)).constrained:
            precision = parameter.width()[0] ** -2.0
            u[i] += precision * (parameter.auxdata[0] - value)
            jacobian[i, i] += precision
            variance[i, i] += precision

    assert np.delete(u / np.sqrt(variance.diagonal()), poi) == pytest.approx(
        0, abs=0.01
    )
    combination = np.linalg.inv(jacobian)[poi]
    combination /= np.sqrt(combination @ variance @ combination)
    skewness = third @ (g @ combination) ** 3
    excess = skewness * (combination @ u)
    chi2 = 2 * ((1 + excess) * np.log1p(excess) - excess) / skewness**2
    assert found.value == pytest.approx(chi2, rel=0.01)
