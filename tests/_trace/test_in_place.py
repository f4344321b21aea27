"""``w *= f(a)`` gives NumPy's result, whatever other names the array has."""

import types

import numpy as np
import pytest
from support import warns

import finitemc as fm

X = (np.arange(100) + 0.5) / 100
FAR = -1e7


def step(a):
    """This is 1 wherever the numerical check of a trace looks, and 5 at ``FAR``."""
    return np.where(a < -1e6, 5.0, 1.0)


def scale(w, a):
    w *= step(a)
    return w


def second_name(x, *, a=0.0):
    w = v = np.ones(len(x))
    w *= step(a)
    return v


def through_a_helper(x, *, a=0.0):
    w = np.ones(len(x))
    scale(w, a)
    return w


def second_name_that_ends_at_once(x, *, a=0.0):
    w = v = np.ones(len(x))
    w *= step(a)
    v = v + 0
    return np.abs(v)


def view(x, *, a=0.0):
    w = np.ones(len(x))
    v = w[::-1]
    w *= step(a)
    return v


def second_name_in_a_loop(x, *, a=0.0):
    kept = [np.ones(len(x))]
    for fetch in (lambda: kept[0], kept.pop):
        w = fetch()
        w *= step(a)
    return w


def only_name(x, *, a=0.0):
    w = np.ones(len(x))
    w *= step(a)
    return w


def item_and_attribute(x, *, a=0.0):
    table = {"w": np.ones(len(x))}
    table["w"] *= step(a)
    record = types.SimpleNamespace(w=np.ones(len(x)))
    record.w *= step(a)
    return table["w"] * record.w


def column_through_a_helper(x, *, a=0.0):
    x += 1
    scale(x, a)
    return x


def assert_numpys(sample, weight):
    cost = fm.PoissonBinnedNLL(([30], [0, 1]), {"mc": sample})
    assert cost.prediction([FAR])[0] == pytest.approx(weight(X.copy(), a=FAR).sum())


@pytest.mark.parametrize(
    "weight",
    [
        second_name,
        through_a_helper,
        second_name_that_ends_at_once,
        view,
        second_name_in_a_loop,
    ],
)
def test_an_array_with_another_name_runs_through_numpy(weight):
    with warns(r"another name.*test_in_place\.py, line \d+: w \*= step"):
        sample = fm.Reweighted({"x": X}, weight, "x")
    assert_numpys(sample, weight)


@pytest.mark.parametrize(
    "weight", [only_name, item_and_attribute, column_through_a_helper]
)
def test_any_other_array_compiles(weight):
    sample = fm.Reweighted({"x": X}, weight, "x")
    assert sample.compiled
    assert_numpys(sample, weight)
