import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import finitemc as fm

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FINITEMC_TEST_DATA")
    if not folder:
        pytest.skip("FINITEMC_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def htautau(data_dir):
    """The path of the H→ττ directory, and its histograms."""
    spec = f"{data_dir}/combine/datacard_part2.shapes.root:signal_region"
    return spec, fm.read_hists(spec)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
