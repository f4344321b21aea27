"""Inputs and comparisons that several test modules share."""

import subprocess
import sys
import warnings

import hist
import numpy as np
import pytest

import finitemc as fm

#: The costs that go by sumw2 as it is at the present parameters.
SUMW2_COSTS = [
    fm.EffectiveBinnedNLL,
    fm.MeanBinnedNLL,
    fm.ModeBinnedNLL,
    fm.PoissonBinnedNLL,
    fm.BarlowBeestonNLL,
    fm.ConvolutionNLL,
    fm.ChirkinNLL,
    fm.PearsonChi2,
    fm.ModifiedChi2,
    fm.ConwayChi2,
    fm.DembinskiAbdelmottelebChi2,
]
#: HistFactory fixes its relative errors at the start values, so those are part of its model.
COSTS = [*SUMW2_COSTS, fm.HistFactoryChi2]
#: For tests that fit a plain likelihood to MC so scarce that it rightly warns.
with_scarce_mc = pytest.mark.filterwarnings("ignore:The MC's noise misleads")


def warns(match):
    return pytest.warns(fm.FiniteMCWarning, match=match)


def fit_at_any_limit(cost, **start):
    """A fit that may end at a limit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit ends at the limit")
        return fm.fit(cost, **start)


def moments(sumw, sumw2):
    return np.stack(np.broadcast_arrays(sumw, sumw2), axis=-1).astype(float)


def weighted(sumw, sumw2, *axes, name=None):
    """A Weight-storage histogram, by default with the edges 0, 1, 2 and so on."""
    axes = axes or [hist.axis.Regular(n, 0, n) for n in np.shape(sumw)]
    return hist.Hist(
        *axes, storage=hist.storage.Weight(), data=moments(sumw, sumw2), name=name
    )


def exact(values, scale=None, **options):
    return fm.Template(values, scale, variance="zero", **options)


def peak_on_slope(bins=20, events=40.0, seed=0):
    """Data, and two templates of weight 2 with about ``events`` MC events a bin."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, bins)
    rates = {"s": 0.1 + np.exp(-0.5 * ((x - 0.4) / 0.12) ** 2), "b": 1.4 - 0.8 * x}
    counts = {name: rng.poisson(events * rate) + 1 for name, rate in rates.items()}
    data = rng.poisson(2 * events * sum(rates.values()))
    return data, {name: weighted(2 * n, 4 * n) for name, n in counts.items()}


def counting_workspace():
    """A pyhf workspace whose best fit is mu = 2."""
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": [10], "modifiers": [mu]},
        {"name": "b", "data": [100], "modifiers": []},
    ]
    return {
        "channels": [{"name": "c", "samples": samples}],
        "observations": [{"name": "c", "data": [120]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


def counting_card():
    """A datacard with every kind of line that needs no histograms."""
    return """A title
imax 2 channels
jmax 1
kmax 5
----------
bin sr cr
observation 7 60
bin sr sr cr
process s b b
process 0 1 1
rate 3 2 20
----------
lumi lnN 1.1 - 0.9/1.2 a description
wide lnU - 2 -
side gmN 4 - 0.5 -
eff gmM - - 0.2
k rateParam * b 1 [0,5]
scale rateParam cr b @0^2/(1+@1) ext,tilt
tilt param 0.1 -0.2/+0.3
ext extArg 2
ext flatParam
all group = lumi side
all group += k
"""


def numerical_gradient(function, x, step=1e-4):
    """Central differences of fourth order."""
    x = np.array(x, float)

    def change(shift):
        return function(*(x + shift)) - function(*(x - shift))

    return np.array(
        [(8 * change(h) - change(2 * h)) / (12 * step) for h in step * np.eye(len(x))]
    )


def assert_fit(m, expected, fval=None):
    """Values to 2% of their error, errors to 2%, and the minimum to its five decimals."""
    assert m.valid
    for name, (value, error) in expected.items():
        assert m.values[name] == pytest.approx(value, abs=0.02 * error)
        assert m.errors[name] == pytest.approx(error, rel=0.02)
    if fval is not None:
        assert m.fval == pytest.approx(fval, abs=1e-5)


def run_python(*arguments, **options):
    """The output of a new interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=500,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
