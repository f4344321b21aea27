"""Every workspace and datacard of the public test data."""

import warnings

import numpy as np

import finitemc as fm

MASSES = {"comb_hww": 130, "datacard_part2": 800, "htt_multiple_regions": 125}


def workspaces(folder):
    """The arguments of from_pyhf but for the cost: each file, and its patch."""
    files = [*folder.glob("atlas/*.json"), *folder.glob("hs3/*_hifa.json")]
    files += [path for path in folder.glob("made/*.json") if path.stem != "simplified"]
    files += folder.glob("atlas/sbottom/*/BkgOnly.json")
    patches = folder.glob("atlas/sbottom/*/patch*")
    return [(path, None) for path in sorted(files)] + [
        (patch.with_name("BkgOnly.json"), patch) for patch in sorted(patches)
    ]


def command_lines(folder):
    """The arguments that name each workspace and each card to the command line."""
    for path, patch in workspaces(folder):
        yield [str(path), *(["--patch", str(patch)] if patch else [])]
    for path in sorted(folder.glob("combine/**/*.txt")):
        yield [str(path), "--mass", str(MASSES.get(path.stem, 200))]


def readable_cards(folder, pattern, cost):
    """Each card that can be read, with its cost."""
    for path in sorted(folder.glob(pattern)):
        try:
            yield (
                path,
                quietly(fm.from_datacard, path, cost, MASSES.get(path.stem, 200)),
            )
        except (ValueError, KeyError):
            continue


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=fm.FiniteMCWarning):
        return function(*arguments, **options)


def random_points(cost, count=4, size=1.0):
    """The start values, and points within the bounds up to about two σ from them."""
    rng = np.random.default_rng(1)
    yield cost.start
    for _ in range(count):
        point = {}
        for name, start in cost.start.items():
            value = start * rng.uniform(0.8, 1.25) if start else size * rng.normal()
            parameter = cost._declared[name]
            point[name] = float(np.clip(value, parameter.low, parameter.high))
        yield point


def assert_same_likelihood(first, second, renamed=None):
    """The same parameters, and the same change of −2 ln L between any values."""
    renamed = renamed or {}
    assert {renamed.get(name, name) for name in first.start} == set(second.start)
    expected, found = [], []
    for point in random_points(first):
        other = {renamed.get(name, name): value for name, value in point.items()}
        expected.append(first(point) / first.errordef)
        found.append(second(other) / second.errordef)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), 1e-9, 1e-8)
