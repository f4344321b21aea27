"""A whole script that imports and fits, beside the same with iminuit and hist."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from measure import duration, report, seconds

SCRIPT = """
import hist, iminuit, numpy as np
rng = np.random.default_rng(1)
axis = hist.axis.Regular(15, 0, 1)
mc = {{name: hist.Hist(axis, storage=hist.storage.Weight()).fill(rng.beta(a, 1, 900)) for name, a in (("a", 1), ("b", 3))}}
data = hist.Hist(axis).fill(rng.beta(1.5, 1, 900))
{}
print(m.fval)
"""
OURS = SCRIPT.format(
    "import finitemc as fm; m = fm.fit(fm.EffectiveBinnedNLL(data, mc))"
)
THEIRS = SCRIPT.format(
    "from iminuit.cost import Template\n"
    "mc = [np.stack([h.values(), h.variances()], -1) for h in mc.values()]\n"
    "m = iminuit.Minuit(Template(data.values(), axis.edges, mc, method='asy'), 450, 450).migrad().hesse()"
)


def run(script, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return float(
        subprocess.check_output([sys.executable, "-c", script], env=environment)
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        value = run(OURS, cache)
        first = time.perf_counter() - start
        np.testing.assert_allclose(value, run(THEIRS, cache), atol=1e-3)
        ours, theirs = seconds(
            *(functools.partial(run, each, cache) for each in (OURS, THEIRS))
        )
    report(
        "A script that imports and fits",
        ["first run", "with a warm cache", "iminuit and hist", "ratio"],
        [[duration(first), duration(ours), duration(theirs), f"{ours / theirs:.2f}"]],
    )
