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


@pytest.fixture
def search(rng):
    """Ten channels, twenty samples in changing order, and 200 nuisances."""

    def sample(j):
        changes = {f"{ODD}{10 * j + k}": fm.LogNormal(1.01) for k in range(10)}
        return fm.Template(
            weighted(rng.uniform(5, 50, 4), 1),
            "mu" if j == 0 else 1.0,
            systematics=changes,
        )

    models = [
        {f"{ODD} {j}": sample(j) for j in rng.permutation(20)[: 5 if i else 20]}
        for i in range(10)
    ]
    total = fm.constrained(
        [
            fm.ConwayChi2(np.full(4, 27.5 * len(each)), each, name=f"{ODD}{i}")
            for i, each in enumerate(models)
        ]
    )
    return fm.fit(fm.asimov(total))


def test_a_sample_keeps_its_colour_and_twenty_differ(search, pyplot):
    colours = {}
    for ax in fm.yields(search).plot()[:10]:
        for handle, text in zip(
            ax.get_legend().legend_handles, ax.get_legend().texts, strict=True
        ):
            if "nope" in text.get_text():
                colours.setdefault(text.get_text(), set()).add(
                    tuple(handle.get_facecolor())
                )
    assert [len(each) for each in colours.values()] == [1] * 20
    assert len(set().union(*colours.values())) == 20


def test_users_names_stay_text(search, pyplot):
    table = fm.yields(search)
    for draw in (
        search.visualize,
        table.plot_summary,
        lambda: fm.plot_pulls(search, 10),
        lambda: fm.plot_correlations(search),
        lambda: fm.plot_variations(search, f"{ODD}3", channel=0),
    ):
        pyplot.close("all")
        draw()
        assert ODD in texts(pyplot.gcf())
    assert r"\_cost \$\textbackslash{}nope\$" in table.to_latex()
    tagged = fm.yields(fm.PoissonBinnedNLL([5], {"<b>": [5]}))
    assert "&lt;b&gt;" in tagged._repr_html_()


def test_a_log_axis_set_afterwards_shows_every_bin(m, cost, pyplot):
    ax = fm.postfit(m).plot()
    ax.set_yscale("log")
    heights = cost.prediction(m.values)[0]
    assert (
        heights.min() / 1000
        < ax.get_ylim()[0]
        < heights.min()
        < heights.max()
        < ax.get_ylim()[1]
    )


@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
def test_curves_overlay(m, pyplot):
    limit = fm.upper_limit(m, "b")
    assert np.interp(limit.observed, *limit.curve[:2]) == pytest.approx(0.05, rel=1e-2)
    for result in (limit, fm.profile(m, "b"), fm.profile(m, (ODD, "b"), 11)):
        ax = pyplot.subplots()[1]
        for label, color in (("first", "red"), (ODD, "blue")):
            assert result.plot(ax=ax, label=label, color=color) is ax
        assert {"red", "blue"} <= {line.get_color() for line in ax.lines}
        assert "first" in texts(ax.figure)
