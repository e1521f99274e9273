import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from statsmodels.datasets import nile

import smcjax as sj
from tests.control.problems import Pointing
from tests.reference import Autoregression, exact_gaussian

pytestmark = pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")
KEY, NILE = jax.random.key(0), nile.load().data["volume"].to_numpy()
WHITE = np.diff(
    np.random.default_rng(0).normal(size=101)
)  # rougher than white noise, so the level does not move
SMOOTH = np.round(100 + 30 * np.sin(np.arange(40) / 3), 1)


def level(y, q, r):
    return exact_gaussian(y, 0.0, 1e7, 1, q, 1, r, filtered=False).log_likelihood


def test_a_healthy_fit_is_quiet():
    result = sj.fit(sj.models.LocalLevel(1, 1), NILE, sj.Kalman())
    assert result.health.ok
    assert result.log_likelihood_error == 0


@pytest.mark.parametrize(
    ("y", "edge", "inner"),
    [(WHITE, "state_variance", "observation_variance"), (SMOOTH, "observation_variance", "state_variance")],
)
@pytest.mark.parametrize("units", [1, 1e-4])
def test_a_boundary_is_named_and_the_other_error_survives(y, edge, inner, units):
    with pytest.warns(sj.ConvergenceWarning, match=f"boundary of the range of {edge},"):
        result = sj.fit(sj.models.LocalLevel(1, 1, 0, 1e7 * units**2), y * units, sj.Kalman())
    variance = y.var(ddof=1) if edge == "state_variance" else np.mean(np.diff(y) ** 2)
    assert result.converged
    assert result.health.at_boundary == (edge,)
    assert np.isnan(getattr(result.standard_error, edge))
    found = [getattr(one, inner) / units**2 for one in (result.model, result.standard_error)]
    assert_allclose(found, [variance, variance * np.sqrt(2 / (len(y) - 1))], rtol=0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_health_is_the_same_under_jit_and_vmap():
    fits = jax.jit(jax.vmap(lambda y: sj.fit(sj.models.LocalLevel(1, 1), y, sj.Kalman())))(
        np.stack([WHITE, NILE])
    )
    assert fits.health.is_at_boundary.tolist() == [[True, False], [False, False]]
    assert np.isfinite(fits.standard_error.observation_variance).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_find_a_boundary_too():
    with pytest.warns(sj.SmcjaxWarning) as caught:
        result = sj.fit(sj.models.LocalLevel(0.1, 1, 0, 1), WHITE, sj.ParticleFilter(500), key=KEY)
    assert result.health.at_boundary == ("state_variance",), [str(one.message) for one in caught]


@pytest.mark.slow
def test_a_singular_covariance_is_a_boundary():
    walk = np.cumsum(np.random.default_rng(0).normal(size=100))
    model = sj.models.LinearGaussian(np.eye(2), np.eye(2), np.eye(2), np.eye(2), 0, 10 * np.eye(2))
    frozen = ("transition_matrix", "observation_matrix", "observation_covariance")
    with pytest.warns(sj.ConvergenceWarning, match="boundary of the range of transition_covariance"):
        sj.fit(model, np.column_stack([walk + WHITE / 2, walk - WHITE / 2]), sj.Kalman(), frozen=frozen)


def test_no_data_is_no_convergence():
    with pytest.warns(sj.ConvergenceWarning, match="every observation is missing"):
        assert not sj.fit(sj.models.LocalLevel(1, 1), np.full(100, np.nan), sj.Kalman()).converged


class Redundant(Autoregression):
    first: jax.Array = sj.real(default=0.3)
    second: jax.Array = sj.positive(default=2)
    unused: jax.Array = sj.real(default=0)

    def observation(self, x, u):
        return sj.Normal(x + self.first + jnp.log(self.second), jnp.sqrt(self.r))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_flat_directions_are_named_and_the_other_errors_survive():
    y = sj.simulate(Redundant(0.5), 300, key=KEY)[1]
    with pytest.warns(sj.ConvergenceWarning, match="do not determine first, second, unused"):
        result = sj.fit(Redundant(0.5), y, sj.Kalman(), frozen=("a", "q"))
    proper = sj.fit(Redundant(0.5), y, sj.Kalman(), frozen=("a", "q", "second", "unused"))
    assert np.isnan([result.standard_error.first, result.standard_error.unused]).all()
    assert_allclose(result.standard_error.r, proper.standard_error.r, rtol=0.01)


@pytest.mark.slow
def test_a_saddle_is_no_convergence():
    class Squared(Autoregression):
        def observation(self, x, u):
            return sj.Normal(0 * x + self.a**2, 1.0)

    with pytest.warns(sj.ConvergenceWarning, match="stalled"):
        assert not sj.fit(Squared(0), np.full(20, 2.0), sj.Kalman(), frozen=("q", "r")).converged


class Line(sj.Model):
    weights: jax.Array = sj.real()
    scale: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0, 0)

    def transition(self, x, u):
        return sj.Normal(x, 0)

    def observation(self, x, u):
        return sj.Normal(x + self.weights[0] + self.weights[1] * u, self.scale)


@pytest.mark.parametrize("noise", [0.1, 0.3, 1, 4])
@pytest.mark.parametrize("is_float64", [False, True])
@pytest.mark.parametrize("route", ["host", "compiled"])
def test_nearly_collinear_parameters_reach_least_squares(noise, is_float64, route, monkeypatch):
    monkeypatch.setattr("smcjax.learning._problem.suits_host", lambda _: route == "host")
    t = np.arange(120)
    y, years = 10 + 0.1 * t + noise * np.random.default_rng(0).normal(size=120), 2024 + t / 365
    (slope, _), covariance = np.polyfit(t / 365, y, 1, cov=True)
    with jax.enable_x64(is_float64):
        result = sj.fit(Line([0, 0], 1), y, sj.Kalman(), inputs=years)
    assert result.converged
    assert_allclose(result.model.weights[1], slope, atol=0.3 * covariance[0, 0] ** 0.5)
    assert_allclose(result.standard_error.weights[1], covariance[0, 0] ** 0.5, rtol=0.15)


@pytest.mark.slow
def test_max_iterations_counts_iterations_with_particles_too():
    with warnings.catch_warnings(action="ignore"):
        result = sj.fit(
            sj.models.LocalLevel(1000, 10_000, 1100, 1e4),
            NILE,
            sj.ParticleFilter(20),
            key=KEY,
            max_iterations=25,
            standard_errors=False,
        )
    assert result.converged or result.num_iterations == 25
    assert 0 < result.log_likelihood_error < 1


def test_advice_can_be_followed():
    with pytest.raises(TypeError, match=r"optimizer=sj\.IteratedFiltering"):
        sj.fit(sj.models.SIR(1.5, 0.5, 0.5, population=100), [1, 2], sj.ParticleFilter(10), key=KEY)
    plateau = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())
    for optimizer in (optax.lbfgs(), optax.polyak_sgd(), plateau):
        with pytest.raises(TypeError, match="needs the objective's value"):
            sj.fit_online(Autoregression(), [1, 2], sj.Kalman(), optimizer=optimizer)
        with pytest.raises(TypeError, match="needs the objective's value"):
            sj.control.schedule(Pointing(), np.ones((3, 2)), key=KEY, optimizer=optimizer)


class Ridge(sj.Model):
    a: jax.Array = sj.positive()
    b: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(0, 1)

    def observation(self, x, u):
        return sj.Normal(jnp.log(jnp.stack([self.a / self.b, self.a * self.b])), jnp.array([0.02, 2.0]))


@pytest.mark.slow
def test_iterated_filtering_is_at_the_maximum_of_a_narrow_ridge_or_says_that_it_is_not():
    y = np.random.default_rng(0).normal(size=(14, 2)) * [0.02, 2]
    shortfalls = []
    for seed in range(8):
        with warnings.catch_warnings(action="ignore"):
            result = sj.fit(
                Ridge(50, 50),
                y,
                sj.ParticleFilter(100),
                key=jax.random.key(seed),
                optimizer=sj.IteratedFiltering(),
            )
        means = np.log([result.model.a / result.model.b, result.model.a * result.model.b])
        shortfalls += [7 * np.sum(((means - y.mean(axis=0)) / [0.02, 2]) ** 2)] * bool(result.converged)
    assert len(shortfalls) >= 3
    assert max(shortfalls) < 0.5


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("y", "name"), [(NILE, "state_variance"), (WHITE, "state_variance")], ids=["inside", "boundary"]
)
def test_a_profile_interval_is_that_of_the_exact_likelihood(y, name):
    def profile(q):
        return -minimize_scalar(lambda r: -level(y, q, r), bounds=(y.var() / 20, 2 * y.var())).fun

    found = sj.profile_likelihood(sj.models.LocalLevel(1, 1), y, sj.Kalman(), name)
    cut = profile(found.estimate) - 3.841459 / 2
    ends = [0, brentq(lambda q: profile(q) - cut, found.estimate, y.var(), rtol=1e-4)]
    if y is NILE:
        ends[0] = brentq(lambda q: profile(q) - cut, 1, found.estimate, rtol=1e-4)
    assert_allclose([found.lower, found.upper], ends, rtol=0.01)
