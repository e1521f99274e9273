"""Ill-conditioned linear models in float32, against least squares and sums in float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import smcjax as sj


def exact_arma(ar, ma, y):
    """The log-likelihood with unit noise, from the impulse response."""
    response = signal.lfilter([1, *ma], [1, *-np.float64(ar)], np.eye(1, 20_000)[0])
    covariances = [response[lag:] @ response[: len(response) - lag] for lag in range(len(y))]
    lower = np.linalg.cholesky(linalg.toeplitz(covariances))
    return stats.norm.logpdf(np.linalg.solve(lower, y)).sum() - np.log(np.diag(lower)).sum()


@pytest.mark.parametrize(
    ("roots", "ma"),
    [
        ((0.97, 0.96, 0.92), 0.0),
        ((0.99, 0.97, 0.93), 0.0),
        ((-0.99, -0.97, -0.93), 0.5),
        ((0.999 * np.exp(0.05j), 0.999 * np.exp(-0.05j), 0.95), -0.4),
        ((0.5, -0.3, 0.0), 0.3),
    ],
)
def test_a_stationary_start_near_a_unit_root_keeps_its_digits(roots, ma):
    model, y = sj.models.SARIMA(variance=1, ar=-np.poly(roots)[1:].real, ma=[ma]), np.zeros(3)
    exact = exact_arma(model.ar, [ma], y)
    assert_allclose(sj.filter(model, y, sj.Kalman()).log_likelihood, exact, atol=0.01)
    assert_allclose(sj.log_likelihood(model, y, sj.Kalman()), exact, atol=0.01)


def test_a_root_that_rounding_could_move_onto_the_circle_is_told():
    with pytest.warns(sj.PrecisionWarning, match="within rounding of a unit root.*jax_enable_x64"):
        sj.models.SARIMA(variance=1, ar=-np.poly([0.999, 0.998])[1:])
    with jax.enable_x64(True):
        sj.models.SARIMA(variance=1, ar=-np.poly([0.999, 0.998])[1:])


def seasonal_run(noise, steps):
    """A trend and a monthly season from a variance of 1e7: the smoother's result, and the exact variances."""
    move, read = np.zeros((13, 13)), np.eye(13)[0] + np.eye(13)[2]
    move[0, :2], move[1, 1], move[2, 2:], move[3:, 2:-1] = 1, 1, -1, np.eye(10)
    push, random = np.eye(13, 3) * steps, np.random.default_rng(1)
    y = np.sin(np.arange(72) * np.pi / 6) + random.normal(0, noise / 5, 72).cumsum()
    y[random.random(72) < 0.25] = np.nan
    # Each state is linear in the start's noise and that of the steps, whose posterior is a regression.
    loadings = np.zeros((72, 13, 13 + 3 * 72))
    loadings[0, :, :13] = 1e7**0.5 * np.eye(13)
    for step in range(1, 72):
        loadings[step] = move @ loadings[step - 1]
        loadings[step, :, 13 + 3 * step : 16 + 3 * step] = push
    design = np.vstack([(read @ loadings)[~np.isnan(y)] / noise, np.eye(loadings.shape[2])])
    exact = np.sum((loadings @ np.linalg.inv(np.linalg.qr(design, mode="r"))) ** 2, axis=-1)
    model = sj.models.LinearGaussian(move, push @ push.T, [read], [[noise**2]], 0, 1e7 * np.eye(13))
    return sj.smooth(model, y, sj.Kalman()), exact


@pytest.mark.parametrize("steps", [(0.02, 0.02, 0.02), (0.02, 0.002, 0.01)])
def test_the_smoother_keeps_its_digits_after_a_wide_start(steps):
    result, exact = seasonal_run(0.02, steps)
    assert_allclose(result.variance, exact, rtol=0.02)
    assert result.health.ok


@pytest.mark.parametrize(("noise", "steps"), [(0.005, (0.005, 0.001, 0.002)), (0.1, (0.002, 1e-4, 0.002))])
def test_a_start_too_wide_for_the_smoother_is_told(noise, steps):
    with pytest.warns(sj.PrecisionWarning, match="sj.Diffuse"):
        assert seasonal_run(noise, steps)[0].health.lost_digits
