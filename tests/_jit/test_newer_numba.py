"""A newer Numba gives the same numbers: with the cache if that still works, and else without."""

import math
import os

import pytest
from support import run_python

# It prints a weight's sum, whether anything was compiled, and whether helpers took the shortcut.
SCRIPT = """
import inspect, sys, textwrap
import numba
from numba.core import caching, ccallback, dispatcher, event

numba.__version__ = "0.99.0"
numba.version_info = numba.version_info._replace(short=(0, 99))

def edit(kind, method, old, new):
    function = inspect.unwrap(getattr(kind, method))
    source = textwrap.dedent(inspect.getsource(function))
    assert old in source
    made = dict(function.__globals__)
    exec(source.replace(old, new), made)
    setattr(kind, method, made[method])

{change}
import numpy as np
import finitemc as fm

with event.install_recorder("numba:run_pass") as passes:
    events = fm.Reweighted({{"x": [0.5, 0.7]}}, lambda x, *, s=1.0: np.exp(s * x), "x")
    assert events.compiled
    print(fm.PoissonBinnedNLL(([0], [0, 1]), events).prediction([2.0])[0][0])
print(bool(passes.buffer), "finitemc._jit.linking" in sys.modules)
"""
# The names stay, but a cache must now return a list of all the matches that it has.
ANOTHER_PROTOCOL = """
caching.NullCache.load_overload = lambda *_: []
for kind in (dispatcher.Dispatcher, ccallback.CFunc):
    edit(kind, "compile", "cres = self._cache", "*_, cres = [None] + self._cache")
"""


def compiles(folder, change=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    output = run_python("-c", SCRIPT.format(change=change), env=environment)
    total, compiled, takes_shortcut = output.split()
    assert float(total) == pytest.approx(math.exp(1) + math.exp(1.4), rel=1e-14)
    assert takes_shortcut == "False"
    return compiled == "True"


def test_the_cache_serves_one_that_works_alike(tmp_path):
    assert compiles(tmp_path)
    assert not compiles(tmp_path)


def test_one_that_expects_something_else_of_a_cache_gets_none(tmp_path):
    assert compiles(tmp_path, ANOTHER_PROTOCOL)
    assert not list(tmp_path.glob("finitemc-*"))
