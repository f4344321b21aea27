import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FINITEMC_TEST_DATA")
    if not folder:
        pytest.skip("FINITEMC_TEST_DATA is not set")
    return Path(folder)
