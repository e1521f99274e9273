"""The verbs of estimation, on a linear model whose transition has only a reverse-mode rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import smcjax as sj
from tests.learning.test_fit import SERIES
from tests.reference import Autoregression, exact_gaussian

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")]
KEY, FROZEN = jax.random.key(0), ("q", "r")


@jax.custom_vjp
def times(a, x):
    return a * x


times.defvjp(lambda a, x: (a * x, (a, x)), lambda kept, change: (change * kept[1], change * kept[0]))


class Backwards(Autoregression):
    def transition(self, x, u):
        return sj.Normal(times(self.a, x), jnp.sqrt(self.q))


def exact(a):
    return exact_gaussian(SERIES, 0.0, 1.0, a, 1.0, 1, 1.0, filtered=False).log_likelihood


@pytest.mark.parametrize(
    ("method", "optimizer", "tolerance"),
    [
        (sj.Kalman(), None, 0.01),
        pytest.param(sj.Kalman(), sj.EM(), 0.01, marks=pytest.mark.exhaustive),
        pytest.param(sj.ParticleFilter(300), None, 0.3, marks=pytest.mark.exhaustive),
    ],
    ids=["EKF", "EM", "particles"],
)
def test_a_fit_has_the_exact_maximum_and_standard_error(method, optimizer, tolerance):
    best = minimize_scalar(lambda a: -exact(a), bounds=(-1, 1)).x
    error = 1e-3 / np.sqrt(2 * exact(best) - exact(best + 1e-3) - exact(best - 1e-3))
    result = sj.fit(Backwards(0.1, 1, 1), SERIES, method, key=KEY, frozen=FROZEN, optimizer=optimizer)
    assert_allclose([result.model.a, result.standard_error.a], [best, error], atol=tolerance * error)


def test_a_profile_has_the_exact_interval():
    found = sj.profile_likelihood(Backwards(0.1, 1, 1), SERIES, sj.Kalman(), "a", frozen=FROZEN)
    cut = exact(found.estimate) - 3.841459 / 2
    ends = [brentq(lambda a: exact(a) - cut, found.estimate, far) for far in (0, 1.1)]
    assert_allclose([found.lower, found.upper], ends, atol=2e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampler", [sj.MarginalLangevin(), sj.ImportanceSampler()], ids=["MALA", "IS"])
def test_a_sampler_that_uses_scores_has_the_exact_posterior_mean(sampler):
    grid = np.linspace(0, 1.1, 111)
    logs = np.array([exact(a) for a in grid]) - grid**2 / 2
    options = {"key": KEY, "frozen": FROZEN, "sampler": sampler, "num_warmup": 300}
    found = sj.sample_posterior(Backwards(0.5, 1, 1), SERIES, sj.Kalman(), lambda m: -(m.a**2) / 2, **options)
    assert_allclose(
        found.parameters["a"].mean(), np.average(grid, weights=np.exp(logs - logs.max())), atol=0.01
    )
