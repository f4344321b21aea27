"""Pulls of a fitted energy scale, with new data and new MC each time. Usage: energy_scale.py [EXPERIMENTS]"""

import functools
import sys

import numpy as np
from common import markdown, pool
from iminuit.cost import NormalConstraint

import finitemc as fm

WIDTH = 0.02
#: The bins, the numbers of data and MC events, and the energies of so many events.
SETUPS = {
    "a peak on a slope": (
        np.linspace(60, 130, 29),
        5000,
        50_000,
        lambda rng, n: np.where(
            rng.random(n) < 0.6, rng.normal(91, 5, n), 30 + rng.exponential(50, n)
        ),
    ),
    "a falling spectrum": (
        np.geomspace(3, 60, 13),
        20_000,
        200_000,
        lambda rng, n: rng.lognormal(2, 0.7, n),
    ),
    "a peak in three bins": (
        np.linspace(70, 112, 8),
        3000,
        60_000,
        lambda rng, n: 91 + 4 * rng.standard_t(3, n),
    ),
    "MC only twice the data": (
        np.linspace(0.5, 6, 23),
        10_000,
        20_000,
        lambda rng, n: rng.gamma(5, 0.5, n),
    ),
}


def weight(w, *, norm=1.0):
    return norm * w


def pull(name, seed):
    edges, events, simulated, draw = SETUPS[name]
    rng = np.random.default_rng([list(SETUPS).index(name), seed])
    truth = rng.normal()
    data = np.histogram(draw(rng, rng.poisson(events)) * (1 + WIDTH * truth), edges)
    energy = draw(rng, rng.poisson(simulated))
    columns = {"energy": energy, "w": np.full(len(energy), events / simulated)}
    sample = fm.Reweighted(
        columns,
        weight,
        "energy",
        systematics={"scale": fm.Shift("energy", relative=WIDTH)},
    )
    m = fm.fit(fm.EffectiveBinnedNLL(data, sample) + NormalConstraint("scale", 0, 1))
    return (m.values["scale"] - truth) / m.errors[
        "scale"
    ] if m.valid else np.nan, m.errors["scale"]


def main(experiments="2000"):
    rows, good = [], True
    with pool() as workers:
        for name in SETUPS:
            found = workers.map(
                functools.partial(pull, name), range(int(experiments)), chunksize=25
            )
            pulls, errors = np.transpose(list(found))
            mean, width = np.nanmean(pulls), np.nanstd(pulls)
            good &= abs(mean) < 0.1 and abs(width - 1) < 0.1
            rows.append(
                [
                    name,
                    f"{WIDTH * np.median(errors):.2%}",
                    f"{mean:+.2f}",
                    f"{width:.2f}",
                    np.isnan(pulls).sum(),
                ]
            )
    print(
        markdown(
            ["set-up", "error of the scale", "mean pull", "pull width", "failed"], rows
        )
    )
    return not good


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
