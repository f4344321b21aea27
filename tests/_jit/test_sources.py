"""A kernel's name on disk changes with the files that it imports, and with no others."""

import pytest

from finitemc._jit import sources

KERNEL = "finitemc.engine.kernel.evaluate"


@pytest.mark.parametrize(
    ("edited", "matters"),
    [
        (KERNEL, True),
        ("finitemc._math.vectors", True),
        ("finitemc._jit.linking", True),
        ("finitemc.plot.style", False),
    ],
)
def test_an_edit_changes_the_digest_where_it_matters(monkeypatch, edited, matters):
    digest = sources.source_digest.__wrapped__
    before = digest(KERNEL)
    monkeypatch.setitem(sources._SOURCES, edited, sources._SOURCES[edited] + b"# edit")
    assert (digest(KERNEL) != before) == matters


def test_other_modules_have_none():
    assert sources.source_digest(__name__) is None
