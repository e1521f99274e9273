"""PaRIS, the marginal estimator and the particle smoothers on a mesh."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.reference import assert_mean_close, exact_autoregression, slope

pytestmark = pytest.mark.slow

Y, PARAMETERS, SHARE = [1.0, 2.5, -0.5], [0.8, 0.7, 0.4], 4096 // 8


@pytest.fixture(scope="module")
def jobs():
    command = [sys.executable, "-m", "tests.devices.backward_worker"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8"}
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment, timeout=800)
    return json.loads(output.splitlines()[-1])


@pytest.mark.exhaustive
def test_the_exchanges_are_exact_where_one_device_has_no_weight(jobs):
    found, indices = jobs["parts"], [7, 7, 0, 11, 6, 7, 3, 8]
    assert_array_equal(found["taken"], np.arange(24).reshape(12, 2)[indices])
    assert_array_equal(found["totals"], np.bincount(indices, np.arange(8), 12))
    assert_allclose(*found["marginal"], rtol=1e-4, atol=1e-4)
    # Every place on every device is a draw by weight, though a hand here is a single row.
    weights, draws = np.array(found["weights"]), np.array(found["draws"])
    shares = (draws[..., None] == np.arange(12)).mean(axis=0)
    assert np.all(np.abs(shares - weights) <= 4.5 * np.sqrt(weights * (1 - weights) / len(draws)))


def test_the_score_is_consistent(jobs):
    exact = slope(lambda at: exact_autoregression(Y, *at).log_likelihood, PARAMETERS)
    assert_mean_close(jobs["PaRIS"]["runs"], exact)


@pytest.mark.parametrize("name", ["paths", "lag"])
def test_the_smoothers_are_consistent(jobs, name):
    exact = exact_autoregression(Y, *PARAMETERS)
    mean, variance, mean_of_paths, ess = np.swapaxes(jobs[name]["runs"], 0, 1)
    assert_mean_close(mean, exact.smoothed_mean[:, 0])
    assert_mean_close(variance, exact.smoothed_variance[:, 0])
    # The paths that only even out the shares count for nothing.
    assert_allclose(mean, mean_of_paths, atol=1e-5)
    assert np.all((ess > SHARE / 2) & (ess < 8 * SHARE))


@pytest.mark.parametrize("name", ["PaRIS", "Marginal", "paths", "lag"])
def test_no_device_holds_the_whole_cloud(jobs, name):
    assert jobs[name]["largest_collective"] <= 3 * SHARE
    assert jobs[name]["largest_array"] <= 6 * SHARE
    assert jobs[name]["bytes"] < 400 * SHARE
