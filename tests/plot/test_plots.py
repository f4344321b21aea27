import hist
import numpy as np
import pytest
from matplotlib.patches import StepPatch
from matplotlib.text import Text
from support import peak_on_slope, run_python, warns, weighted

import finitemc as fm

# Neither valid mathtext, nor something that a legend would show by itself.
ODD = r"_cost $\nope$"


@pytest.fixture
def cost():
    data, mc = peak_on_slope()
    return fm.EffectiveBinnedNLL(data, {ODD: mc["s"], "b": mc["b"]})


@pytest.fixture
def m(cost):
    return fm.fit(cost)


def texts(figure):
    figure.canvas.draw()
    return " ".join(each.get_text() for each in figure.findobj(Text)).replace(
        r"\$", "$"
    )


def test_spectrum_shows_the_prediction(cost, m, pyplot):
    m.visualize()
    main, pulls = pyplot.gcf().axes
    _, top, band = (each.get_data() for each in main.findobj(StepPatch))
    total, error = cost.prediction(m.values)
    np.testing.assert_allclose([top.values, band.values], [total, total + error])
    assert pulls.get_ylabel() == "Pull"
    assert ODD in texts(pyplot.gcf())


def test_sums_categories_and_two_dimensions(cost, pyplot):
    axis = hist.axis.StrCategory(["e", ODD])
    categories = fm.PoissonBinnedNLL([4, 9], {"b": weighted([5, 8], 1, axis)})
    plane = fm.PoissonBinnedNLL(np.full((2, 3), 5), {"b": np.full((2, 3), 4)})
    fm.fit(cost + categories + plane).visualize()
    assert len(pyplot.gcf().axes) == 6
    assert "last axis" in texts(pyplot.gcf())


def test_scans(m, pyplot):
    scan = fm.profile(m, ODD)
    ax = scan.plot()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), scan.delta)
    assert "95%: {:.4g} to {:.4g}".format(*scan.interval(0.95)) in texts(ax.figure)
    pyplot.figure()
    assert ODD in texts(fm.profile(m, (ODD, "b")).plot().figure)


def test_names_stay_text_in_every_result(m, pyplot):
    assert ODD in texts(fm.postfit(m).plot().figure)
    assert ODD in texts(fm.toys(m, {ODD: 1}, n=20, seed=0).plot())
    assert ODD in texts(fm.impacts(m, "b").plot().figure)
    assert "MC statistics" in texts(fm.impacts(m, ODD).plot().figure)
    with warns("too short"):
        assert ODD in texts(fm.sample(m, burn=20, steps=60, seed=0).plot({"b": 1}))


def test_missing_extras_give_a_hint():
    script = """if True:
        import sys
        sys.modules.update(matplotlib=None, emcee=None)
        import finitemc as fm
        m = fm.fit(fm.PoissonBinnedNLL([5], {"s": [4]}))
        for call in (fm.profile(m, "s").plot, lambda: fm.sample(m)):
            try:
                call()
            except ImportError as error:
                print(error)
    """
    plot, mcmc = run_python("-c", script).splitlines()
    assert "'plot' extra" in plot
    assert "'mcmc' extra" in mcmc
