import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import smcjax as sj
from examples import robot
from experiments import measles
from tests.fused.helpers import kernel_backend
from tests.reference import Autoregression, assert_mean_close, exact_volatility, keys


def likelihood_ratios(model, y, count, exact, first=0):
    method = sj.ParticleFilter(count)
    runs = [sj.filter(model, y, method, key=key).log_likelihood_increments[first:] for key in keys(16)]
    return np.exp(np.sum(runs, axis=1, dtype=float) - exact)


@pytest.mark.slow
def test_nile():
    volume = nile.load().data["volume"]
    result = sj.filter(sj.models.LocalLevel(1469.1, 15099, 0, 1e12), volume, sj.Kalman())
    assert_allclose(result.log_likelihood_increments[1:].sum(), -632.5456, atol=1e-3)
    assert_allclose([result.mean[-1], result.variance[-1]], [798.370, 4032.16], rtol=1e-5)
    # A diffuse start, once the first year is seen, is this one.
    started = sj.models.LocalLevel(1469.1, 15099, volume[0], 15099 + 1469.1)
    assert_mean_close(likelihood_ratios(started, volume[1:], 5000, -632.5456), 1)


@pytest.fixture
def returns(data):
    values = pd.read_csv(data / "gbp_usd_1981_1985.csv")["return_pct"].to_numpy()
    return values - values.mean()


@pytest.mark.slow
def test_pound_dollar_likelihood(returns):
    assert exact_volatility(returns, -0.9194, 0.9741, 0.1715) == pytest.approx(-918.653, abs=1e-3)
    assert_mean_close(
        likelihood_ratios(sj.models.StochasticVolatility(-0.9194, 0.9741, 0.1715), returns, 10_000, -918.653),
        1,
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_pound_dollar_fit_from_a_poor_start(returns):
    start = sj.models.StochasticVolatility(1, 0.3, 1)
    result = sj.fit(start, returns, sj.ParticleFilter(1000), key=jax.random.key(0), standard_errors=False)
    assert result.converged
    assert exact_volatility(returns, *map(float, jax.tree.leaves(result.model))) > -918.653 - 0.2


@pytest.fixture
def kernels():
    """Fused kernels on the GPU, or else their text on the CPU."""
    with kernel_backend():
        yield


@pytest.mark.slow
@pytest.mark.exhaustive
def test_pound_dollar_fit_by_fused_kernels(returns, kernels):
    y, start = returns[:300], sj.models.StochasticVolatility(0, 0.8, 0.4)
    result = sj.fit(
        start, y, sj.ParticleFilter(1000, fused=True), key=jax.random.key(0), standard_errors=False
    )
    assert result.converged
    found = np.array(jax.tree.leaves(result.model), float)
    best = minimize(
        lambda point: -exact_volatility(y, *point),
        found,
        method="Nelder-Mead",
        options={"fatol": 0.01, "xatol": 1},
    )
    assert exact_volatility(y, *found) > -best.fun - 0.2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_measles_by_fused_kernels(data, kernels):
    town = measles.load_london(data)

    def runs(fused):
        method, model = sj.ParticleFilter(1100, fused=fused), town.model(measles.PUBLISHED)
        run = functools.partial(sj.filter, model, town.cases[:40], method, inputs=town.times[:40])
        return np.array([run(key=key).log_likelihood for key in keys(12)])

    fused, plain = runs(True), runs(False)
    assert fused.std() < 1
    assert_mean_close(fused - plain, 0, slack=1e-3)


class Neuron(Autoregression):
    def observation(self, x, u):
        return sj.Binomial(50, logits=x)


@pytest.mark.slow
def test_the_mode_search_ends_on_the_thalamic_counts(data):
    counts, method = (
        pd.read_csv(data / "thalamic.csv")["count"],
        sj.ParticleFilter(1000, proposal=sj.proposals.Laplace()),
    )
    total = sj.log_likelihood(Neuron(0.99, 0.11), counts, method, key=jax.random.key(4))
    assert total == pytest.approx(-3103.924, abs=8)


@pytest.mark.slow
def test_thalamic_likelihood(data):
    counts = pd.read_csv(data / "thalamic.csv")["count"]
    assert_mean_close(likelihood_ratios(Neuron(0.99, 0.11), counts, 5000, -3103.924), 1)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_kalman_agrees_with_statsmodels_on_pm10_with_its_gaps(data):
    y = np.ascontiguousarray(np.sqrt(pd.read_csv(data / "pm10_germany_2005.csv", index_col=0).to_numpy()) - 4)
    places = pd.read_csv(data / "pm10_germany_2005_stations.csv").iloc[:, 1:3].to_numpy()
    noise, identity = 0.6 * np.exp(-cdist(places, places) / 3e5), np.eye(len(places))
    model = sj.models.LinearGaussian(0.7 * identity, noise, identity, 0.1 * identity, 0, 2 * noise)
    theirs = KalmanFilter(
        69,
        69,
        design=identity,
        obs_cov=0.1 * identity,
        transition=0.7 * identity,
        selection=identity,
        state_cov=noise,
    )
    theirs.bind(y)
    theirs.initialize_known(np.zeros(69), 2 * noise)
    exact, result = theirs.filter(), sj.filter(model, y, sj.Kalman())
    assert np.isnan(y).sum() == 1955
    assert_allclose(result.log_likelihood, exact.llf, rtol=1e-10)
    assert_allclose(result.mean, exact.filtered_state.T, atol=1e-9)
    assert_allclose(result.variance, np.diagonal(exact.filtered_state_cov), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_robot_is_localised(data):
    assert max(robot.position_error(data / "uwb_labyrinth.csv", key) for key in keys(2)) <= 0.08
