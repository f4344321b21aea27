"""An iminuit whose private parts differ gives the same results through its public ones."""

import os
import re
import shutil
from pathlib import Path

import iminuit
import numpy as np
import pytest
from iminuit import Minuit, _core
from iminuit.cost import Cost, CostSum, NormalConstraint
from support import run_python, with_scarce_mc

import finitemc as fm
from finitemc.cost import hooks
from finitemc.solver.minuit import handover, private, public

SCRIPT = """
import finitemc as fm
from iminuit import Minuit
from iminuit.cost import LeastSquares, NormalConstraint
from finitemc.cost.hooks import hooks_are_known

def line(x, s):
    return s * x

def numbers():
    cost = fm.PoissonBinnedNLL([40, 60], {"s": [10, 30], "b": [20, 10]})
    prior = NormalConstraint("b", 1.0, 0.2)
    outside = LeastSquares([1, 2], [1.4, 2.9], 0.5, line)
    found = []
    for total in (cost, cost + prior, prior + cost, cost + outside):
        m = fm.fit(Minuit(total, s=1.0, b=1.0))
        found += [m.fval, m.valid, m.ndof, *m.values, *m.errors]
        found += fm.profile(m, "s").interval()
    m = fm.fit(fm.asimov(cost + prior, {"s": 2.0, "b": 1.5})).minos()
    return [*found, *m.values, m.merrors["s"].upper, *prior.value]
"""
#: Private names of iminuit's Python code. Those of its compiled part cannot be edited.
PRIVATE = (
    "_value _has_grad _ndata _verbose _items _maps _expected _cov "
    "_last_state _init_state _fmin _merrors _covariance _pos2var _tolerance"
)


@pytest.fixture
def fresh_trials():
    yield
    handover._route.cache_clear()
    hooks.hooks_are_known.cache_clear()


def test_the_installed_one_takes_the_quick_route():
    assert handover._route() is private
    assert hooks.hooks_are_known()


@with_scarce_mc
def test_renamed_private_names(tmp_path):
    package = shutil.copytree(Path(iminuit.__file__).parent, tmp_path / "iminuit")
    names = re.compile(rf"(?<!_fcn\.)\b({'|'.join(PRIVATE.split())})\b")
    for path in package.glob("*.py"):
        path.write_text(names.sub(r"\1_v3", path.read_text("utf-8")), "utf-8")
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    last = "assert not hooks_are_known(); print(*map(float, numbers()))"
    output = run_python("-c", SCRIPT + last, env=os.environ | {"PYTHONPATH": paths})
    usual = {}
    exec(SCRIPT, usual)
    found = np.array(output.split(), float)
    np.testing.assert_allclose(found, usual["numbers"](), rtol=1e-3)


def reinterpreted(monkeypatch, kind, change):
    """Make one of Minuit's classes read its pickled state in another way."""
    original = kind.__setstate__
    monkeypatch.setattr(
        kind, "__setstate__", lambda self, state: original(self, change(*state))
    )


def covariance_for_inverse_hessian(monkeypatch):
    def change(point, error, *rest):
        (size, triangle), *flags = error
        return point, ((size, [each / 2 for each in triangle]), *flags), *rest

    reinterpreted(monkeypatch, _core.MinimumState, change)


def other_codes_of_status(monkeypatch):
    def change(point, error, *rest):
        return point, (*error[:2], 1), *rest

    reinterpreted(monkeypatch, _core.MinimumState, change)


def exchanged_flags(monkeypatch):
    def change(seed, errordef, history, above_edm, at_call_limit, state):
        return seed, errordef, history, at_call_limit, above_edm, state

    reinterpreted(monkeypatch, _core.FunctionMinimum, change)


def inverted_flag(monkeypatch):
    def change(seed, errordef, history, above_edm, *rest):
        return seed, errordef, history, not above_edm, *rest

    reinterpreted(monkeypatch, _core.FunctionMinimum, change)


def shorter_state(monkeypatch):
    reinterpreted(monkeypatch, _core.MinimumState, lambda *state: state[:-1])


def stores_the_correlation(monkeypatch):
    """Minuit's slot for the covariance keeps its name, and holds the correlation."""
    make = Minuit._make_covariance

    def make_correlation(self):
        make(self)
        self._covariance = self._covariance.correlation()

    def covariance(self):
        errors = np.array(self.errors)
        return (
            None
            if self._covariance is None
            else self._covariance * np.outer(errors, errors)
        )

    monkeypatch.setattr(Minuit, "_make_covariance", make_correlation)
    monkeypatch.setattr(Minuit, "covariance", property(covariance))


def further_slot(monkeypatch):
    monkeypatch.setattr(Minuit, "__slots__", (*Minuit.__slots__, "_history"))


@pytest.mark.parametrize(
    "change",
    [
        covariance_for_inverse_hessian,
        other_codes_of_status,
        exchanged_flags,
        inverted_flag,
        shorter_state,
        stores_the_correlation,
        further_slot,
    ],
)
@with_scarce_mc
def test_private_state_of_another_meaning(change, monkeypatch, fresh_trials):
    change(monkeypatch)
    handover._route.cache_clear()
    m = fm.fit(fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]}))
    assert handover._route() is public
    assert (m.valid, m.accurate) == (True, True)
    assert [m.values[0], m.errors[0], m.covariance[0, 0]] == pytest.approx(
        [2, 0.2, 0.04], rel=1e-3
    )


class Line(Cost):
    """An outside cost in units of −ln L, in an iminuit whose hooks are in units of χ²."""

    def _value(self, args):
        return ((args[0] - 3) / 0.2) ** 2

    def _grad(self, args):
        raise NotImplementedError

    def _has_grad(self):
        return False

    def _ndata(self):
        return 1

    def _errordef(self):
        return 0.5


def test_hooks_of_another_meaning(monkeypatch, fresh_trials):
    def summed(self, args):
        return sum(cost._value(own) for cost, own in self._split(args))

    monkeypatch.setattr(
        Cost, "__call__", lambda self, *args: self._value(args) * self.errordef
    )
    monkeypatch.setattr(CostSum, "_value", summed)
    hooks.hooks_are_known.cache_clear()
    cost = fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]})
    assert (cost + Line({"mc": None}, 0))(2.0) == pytest.approx(2 * cost(2.0) + 25)
    with pytest.raises(RuntimeError, match="Put finitemc's cost first"):
        (NormalConstraint("mc", 2, 1) + cost)(2.0)
