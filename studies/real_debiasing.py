"""Is debiasing dependable on real models?

Each workspace and card of the public test data is debiased from its native likelihood and from
L_Eff. The two must agree to a tenth of an error, and the error must be within 15% of the
half-width of its interval, unless a bound cuts that. Arguments pick models by part of their name.
"""

import functools
import math
import os
import sys
import time
import warnings
from pathlib import Path

from common import markdown

import finitemc as fm

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from real_models import MASSES, workspaces

KINDS = "native", fm.EffectiveBinnedNLL


def readers(folder):
    """Each model's name, and a function from a kind of cost to its cost."""
    for path, patch in workspaces(folder):
        name = str((patch or path).relative_to(folder))
        yield name, functools.partial(fm.from_pyhf, path, patch=patch)
    for path in sorted(folder.glob("combine/**/*.txt")):
        mass = MASSES.get(path.stem, 200)
        name = str(path.relative_to(folder))
        yield name, functools.partial(fm.from_datacard, path, mass=mass)


def debiased(cost):
    """The strength's value, error, interval and limit, and whether a warning explains a failure."""
    m = fm.fit(cost)
    poi = cost.poi if cost.poi in m.parameters else m.parameters[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fm.debias(m)
        interval = fm.profile(m, poi, method="debiased").interval()
        limit = fm.upper_limit(m, poi, method="debiased") if poi == cost.poi else None
    explained = any(
        repr(poi) in text and ("as large as" in text or "no root" in text)
        for text in (str(each.message) for each in caught)
    )
    return result, poi, interval, limit, explained


def row_of(costs):
    """The entries of a model's row, and whether it meets the targets."""
    (result, poi, interval, limit, explained), (other, *_, other_limit, _) = map(
        debiased, costs
    )
    value, error = result.values[poi], result.errors[poi]
    is_cut = "limit" in interval.ends
    has_ends = {"crossing", "limit"}.issuperset(interval.ends)
    limits = [
        f"{each.observed:.4g} / {each.expected[2]:.4g}" if each else "–"
        for each in (limit, other_limit)
    ]
    if not math.isfinite(error):
        return ["undetermined", "–", "–", *limits], explained
    gap = abs(other.values[poi] - value) / error
    if value - interval[0] > 1e-6 * error:  # on a bound, an error says little
        gap = max(gap, abs(other.errors[poi] / error - 1))
    ratio = error / ((interval[1] - interval[0]) / 2)
    entries = [
        f"{value:.4g} ± {error:.3g}" + " (plain)" * result.is_plain,
        f"{gap:.3f}",
        "cut" if is_cut else f"{ratio:.2f}",
        *limits,
    ]
    return entries, has_ends and gap < 0.1 and (is_cut or abs(ratio - 1) < 0.15)


def main(*patterns):
    warnings.simplefilter("ignore", fm.FiniteMCWarning)
    if not (folder := os.environ.get("FINITEMC_TEST_DATA")):
        print("Skipped, because FINITEMC_TEST_DATA is not set.")
        return 0
    rows, missed = [], []
    for name, read in readers(Path(folder)):
        if patterns and not any(each in name for each in patterns):
            continue
        try:
            costs = [read(cost=kind) for kind in KINDS]
        except (ValueError, KeyError):  # the readers refuse some cards, and say why
            continue
        begin = time.process_time()
        try:
            entries, holds = row_of(costs)
        except (RuntimeError, ValueError) as error:
            entries, holds = [str(error)[:60], *"––––"], False
        rows.append([name, *entries, f"{time.process_time() - begin:.1f}"])
        missed += [name] * (not holds)
        print(*rows[-1], "" if holds else "MISSED", sep=" | ", file=sys.stderr)
    header = ["model", "debiased", "gap / error", "error / half-width"]
    print(markdown([*header, "limits: native", "L_Eff", "CPU s"], rows))
    return f"Out of bounds: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
