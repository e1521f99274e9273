import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    """The folder of public data sets that docs/data.md describes."""
    folder = os.environ.get("SMCJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set SMCJAX_DATA to their folder (see docs/data.md)")
    return Path(folder)
