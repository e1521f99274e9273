import numpy as np
import pytest
from scipy.spatial.distance import cdist

import smcjax as sj
from tests.reference import exact_gaussian


def test_the_gaussian_field_is_the_linear_model_that_it_describes():
    positions = np.array([[5e5, 5.9e6], [5.3e5, 5.9e6], [5.1e5, 5.95e6]])
    y = np.array([[21.0, 18.0, np.nan], [25.0, 19.0, 17.0]])
    model = sj.models.GaussianField(positions, length_scale=4e4, mean=20.0, observation_variance=[1, 2, 3])
    spread = 3 * np.exp(-((cdist(positions, positions) / 4e4) ** 2)) + 0.01 * np.eye(3)
    exact = exact_gaussian(
        y, np.full(3, 20.0), spread, 0.9 * np.eye(3), spread, np.eye(3), np.diag([1, 2, 3]), 2.0
    )
    assert sj.log_likelihood(model, y, sj.Kalman()) == pytest.approx(exact.log_likelihood, abs=1e-4)


def test_defaults_from_data_follow_its_units():
    rng = np.random.default_rng(0)
    positions, readings = rng.uniform(size=(6, 2)), rng.normal(size=(40, 6)).cumsum(axis=0)
    readings[3], readings[:, 2] = np.nan, np.nan
    plain = sj.models.GaussianField.from_data(positions, readings)
    scaled = sj.models.GaussianField.from_data(1e5 * positions, 1e-3 * readings + 7)
    np.testing.assert_allclose(scaled.dispersion, 1e-6 * plain.dispersion, rtol=1e-4)
    assert scaled.mean == pytest.approx(1e-3 * plain.mean + 7)
    counts = sj.models.SkewedTField.from_data(positions, np.tile([0, 0, 1, 10, 100, np.nan], (200, 1)))
    np.testing.assert_allclose(counts.base_rate, [0.0025, 0.0025, 1, 10, 100, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.models.GaussianField.on_grid(10), "square, such as 9"),
        (lambda: sj.models.GaussianField([1.0, 2.0]), r"positions\[:, None\]"),
        (lambda: sj.models.GaussianField([[np.nan, 1.0]]), "positions must be finite"),
        (lambda: sj.models.SkewedTField.on_grid(4, base_rate=[1, 2]), "each of the 4 sensors"),
        (lambda: sj.models.GaussianField.on_grid(4, persistence=[0.1, 0.2]), "each of the 4 sensors"),
        (lambda: sj.models.GaussianField.on_grid(4, variance=[1, 2, 3, 4]), "shared by the sensors"),
        (lambda: sj.models.GaussianField.from_data(np.eye(2), np.ones((5, 3))), "a column for each of the 2"),
        (lambda: sj.models.SkewedTField.from_data(np.eye(2), -np.ones((5, 2))), "Each count"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
