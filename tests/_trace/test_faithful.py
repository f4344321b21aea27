"""A component computes the user's function, as it was when the component was built."""

import dataclasses
import functools
import itertools
import pickle
import threading
import types
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
import random_weights
from support import warns, with_scarce_mc

import finitemc as fm

X = (np.arange(100) + 0.5) / 100
DATA = ([30, 40], [0, 0.5, 1])
XSEC = 1.0


def predicted(component, *values, data=DATA):
    return fm.PoissonBinnedNLL(data, {"mc": component}).prediction(values)[0]


def binned(weights):
    return np.histogram(X, DATA[1], weights=weights * np.ones(100))[0]


def test_generated_functions():
    outcomes = Counter(map(random_weights.compare, range(150)))
    assert min(outcomes[True], outcomes[False]) > 30


def clipped(x, *, a=0.0):
    w = 1 + a * x
    np.maximum(w, 0, out=w)
    return w


def aliased(x, *, a=0.0):
    w = v = 1 + a * x
    w[w < 0] = 0
    b = a
    b += 1
    return v + 0 * a * b


def on_its_column(x, *, a=0.0):
    x *= a
    return np.clip(1 + x, 0, None)


@pytest.mark.parametrize("weight", [clipped, aliased, on_its_column])
def test_changes_in_place_compile(weight):
    events = {"x": X.copy()}
    sample = fm.Reweighted(events, weight, "x")
    assert sample.compiled
    np.testing.assert_allclose(predicted(sample, -3), [16.665, 0], atol=1e-12)
    assert (events["x"] == X).all()


@pytest.mark.parametrize(
    "weight",
    [
        lambda key, *, a=0.0: 1 + a * (key % 2),
        lambda key, *, a=0.0: 1 + a * ((key // 4 % 10**9) ** 2 % 7),
        lambda x, *, a=0.0: np.maximum(x > a / 4, x > 0.9) + (x > 0.3),
        lambda x, *, a=0.0: np.where(x > a / 4, 2, 3) * (x > 0.1) - 1,
    ],
)
def test_types_are_numpys(weight):
    events = {"x": X, "key": 2**60 + np.arange(100) * 7**10}
    sample = fm.Reweighted(events, weight, "x")
    expected = weight(events[weight.__code__.co_varnames[0]], a=2.0)
    assert sample.compiled
    np.testing.assert_allclose(predicted(sample, 2), binned(expected))


def test_integers_do_not_wrap_around():
    events = {"x": X, "big": np.full(100, 4 * 10**9), "n": np.zeros(100, np.uint8)}
    with warns("'big' overflows"):
        squared = fm.Reweighted(events, lambda big: big * big, "x")
    with warns("'n' as int64"):
        shifted = fm.Reweighted(events, lambda n: abs(n - 1), "x")
    inverse = fm.Reweighted(events, lambda big: big**-1, "x")
    found = [predicted(each)[0] / 50 for each in (squared, shifted, inverse)]
    assert found == pytest.approx([1.6e19, 1, 2.5e-10])


class Rate:
    def __init__(self, xsec):
        self.xsec = xsec

    def of(self, a):
        return self.xsec * a


class Inherited(Rate):
    factor = 1.0

    def __call__(self, a):
        return super().of(a) * self.factor * by_global(1.0)


@dataclasses.dataclass(slots=True)
class Slotted:
    xsec: float


def by_global(a):
    return XSEC * a


@pytest.mark.filterwarnings("ignore:The weight .* runs through NumPy")
@pytest.mark.parametrize("number", [lambda a: a, float])
def test_captured_values_are_those_at_construction(number, monkeypatch):
    xsec = 1.0
    table = np.ones(1)
    config = {"k": [1.0]}
    rate = Rate(1.0)
    series = pd.Series({"k": 1.0})
    slotted = Slotted(1.0)
    keyed = defaultdict(int, {rate: 1.0})
    rates = [
        Inherited(1.0),
        lambda a: series.k * slotted.xsec * keyed[rate] * Inherited.factor * a,
        lambda a: xsec * a,
        lambda a: table[0] * a,
        lambda a: config["k"][0] * a,
        rate.of,
        by_global,
        functools.partial(lambda given, a: given[0] * a, table),
    ]
    events = {"x": X.copy()}
    built = []
    for f in rates:
        built += [
            fm.Reweighted(events, lambda x, *, a=1.0: f(number(a)) * 2 * x / 25, "x"),  # noqa: B023
            fm.Template([1, 3], lambda a=1.0: f(a)),  # noqa: B023
            fm.Analytic(lambda edges, a=1.0: 4 * f(a) * edges**2),  # noqa: B023
            fm.Computed(lambda a=1.0: (f(a) * np.array([1, 3]), np.zeros(2))),  # noqa: B023
        ]
    f = None
    series.k = slotted.xsec = keyed[rate] = 2.0
    monkeypatch.setattr(Inherited, "factor", 2.0)
    xsec = table[0] = config["k"][0] = rate.xsec = 2.0
    monkeypatch.setitem(globals(), "XSEC", 2.0)
    events["x"][:] = 0.25
    for each in [*built, *pickle.loads(pickle.dumps(built))]:
        np.testing.assert_allclose(predicted(each, 3), [3, 9])


def test_other_binnings_get_all_events():
    sample = fm.Reweighted({"x": X}, lambda x, *, a=1.0: a * x**2, "x")
    for edges in ([0.2, 0.3], [0, 0.25, 1], [0.9, 0.95, 2], [0, 1]):
        found = predicted(sample, 2, data=(np.ones(len(edges) - 1), edges))
        np.testing.assert_allclose(found, np.histogram(X, edges, weights=2 * X**2)[0])


def test_what_a_function_changes_itself_stays_shared():
    buffer = np.zeros(3)
    calls = [0]
    count = 0
    view = buffer[1:]

    def simulate(a=1.0):
        nonlocal count
        buffer[:] = a
        calls[0] += 1
        count += 1
        return view * [1, 2], np.zeros(2)

    cost = fm.PoissonBinnedNLL(DATA, fm.Computed(simulate))
    before = count
    assert cost.prediction([5])[0].tolist() == [5, 10]
    assert calls == [count] == [before + 1]


@pytest.mark.filterwarnings("ignore:The weight .* runs through NumPy")
@with_scarce_mc
def test_a_change_that_no_copy_escapes():
    config = types.ModuleType("config")
    config.xsec = 1.0
    compiled, *others = (
        fm.PoissonBinnedNLL(DATA, each)
        for each in (
            fm.Reweighted({"x": X}, lambda *, a=1.0: config.xsec * a, "x"),
            fm.Reweighted({"x": X}, lambda *, a=1.0: config.xsec * float(a), "x"),
            fm.Template(
                [50, 50], lambda a=1.0: config.xsec * float(a), variance="zero"
            ),
        )
    )
    traced = fm.PoissonBinnedNLL(
        DATA, fm.Template([50, 50], lambda a=1.0: config.xsec * a, variance="zero")
    )
    config.xsec = 2.0
    assert fm.fit(traced).values["a"] == pytest.approx(0.7)
    assert fm.fit(compiled).values["a"] == pytest.approx(0.7)
    for cost in others:
        with warns("now gives another result"):
            assert not fm.fit(cost).valid


def test_a_change_before_the_cost_is_built_at_a_start_of_zero():
    config = types.ModuleType("config")
    config.k = 1.0
    sample = fm.Template(
        [50, 50], lambda a=0.0: 1 + config.k * float(a), variance="zero"
    )
    config.k = 3.0
    with warns("now gives another result"):
        fm.fit(fm.PoissonBinnedNLL(DATA, sample))


def test_a_function_that_lacks_something_yet_or_holds_a_lock():
    later = {"k": None}
    lock = threading.Lock()
    sample = fm.Template([1, 3], lambda a=1.0: later["k"] * a)
    later["k"] = 2.0
    assert predicted(sample, 1).tolist() == [2, 6]
    events = fm.Reweighted({"x": X}, lambda *, a=1.0: a * (not lock.locked()), "x")
    cost = fm.PoissonBinnedNLL(DATA, events)
    assert pickle.loads(pickle.dumps(cost))(2.0) == cost(2.0)


def test_a_difference_far_away_shows_at_the_best_fit():
    inspect = type  # under another name, which hides it

    def weight(*, a=1.0):
        return a / 2 if inspect(a) is np.float64 and a > 500 else a

    sample = fm.Reweighted({"x": X}, weight, "x")
    with warns("not valid.*other weights at a=1000"):
        m = fm.fit(fm.ConwayChi2(([50_000] * 2, DATA[1]), sample))
    assert not m.valid


def test_random_weights_do_not_compile():
    steps = itertools.count()
    with warns("gives other weights"):
        fm.Reweighted({"x": X}, lambda *, a=1.0: a + next(steps), "x")
