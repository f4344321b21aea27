"""A parameter's name is text in every table that a notebook shows."""

import pickle

import pytest
from iminuit import Minuit
from support import peak_on_slope

import finitemc as fm

NAME = "<script>x</script>"
ESCAPED = "&lt;script&gt;x&lt;/script&gt;"


@pytest.fixture(scope="module")
def fit():
    data, mc = peak_on_slope(6)
    return fm.fit(fm.ConwayChi2(data, {NAME: mc["s"], "b": mc["b"]})).minos()


def saved(result, folder):
    fm.save(result, folder / "a.json")
    return fm.load(folder / "a.json")


def test_minuits_tables(fit, tmp_path, pyplot):
    assert (
        NAME in Minuit.params.fget(fit)._repr_html_()
    )  # iminuit itself escapes nothing
    assert ESCAPED in fit._repr_html_()
    assert "<script" not in fit._repr_html_()
    for m in (fit, saved(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert m.parameters == (NAME, "b")
        assert NAME in str(m)
        assert m.covariance[NAME, NAME] == pytest.approx(m.errors[NAME] ** 2)
        matrices = m.covariance, m.covariance.correlation(), m.covariance[[NAME]]
        for table in (m.params, m.init_params, m.merrors, m.merrors[NAME], *matrices):
            assert ESCAPED in table._repr_html_()
            assert "<script" not in table._repr_html_()


def test_finitemcs_tables(fit, tmp_path):
    debiased = fm.debias(fit)
    for table in (
        debiased,
        debiased.covariance,
        saved(debiased, tmp_path).covariance,
        fm.profile(fit, NAME),
        fm.upper_limit(fit, NAME),
        fm.impacts(fit, NAME),
        fm.postfit(fit),
        fm.yields(fit),
        fm.toys(fit, fit.values, n=5, seed=1),
    ):
        assert ESCAPED in table._repr_html_()
        assert "<script" not in table._repr_html_()
