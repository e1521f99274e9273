import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest

import smcjax as sj
from tests.reference import Autoregression, keys

KEY = jax.random.key(0)
METHOD = sj.ParticleFilter(200)
Y = np.cumsum(np.random.default_rng(0).normal(size=50)) + np.random.default_rng(1).normal(size=50)


def run(model, y, **options):
    return sj.filter(model, y, METHOD, key=jax.random.key(0), **options)


def test_a_healthy_run_is_quiet():
    with warnings.catch_warnings(action="error"):
        assert run(Autoregression(), Y).health.ok


def test_an_outlier_is_named_by_its_step_in_the_whole_run():
    state = run(Autoregression(), Y).state
    later = Y + Y[-1] + 30 * (np.arange(50) == 7)
    with pytest.warns(RuntimeWarning, match=r"at step 57, .* among 200 particles.*outlier"):
        run(Autoregression(), later, state=state)


def test_a_sharp_likelihood_gets_a_better_proposal():
    with pytest.warns(RuntimeWarning, match=r"trusted\. Let the observation guide.*Laplace"):
        run(Autoregression(r=1e-6), Y)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman", "ensemble", "adapted"])
@pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")
@pytest.mark.parametrize(
    "method",
    [
        sj.Kalman(),
        sj.EnsembleKalman(100),
        sj.ParticleFilter(
            300, look_ahead=sj.proposals.linearised_look_ahead, proposal=sj.proposals.Linearised()
        ),
        sj.ParticleFilter(300, move=sj.kernels.RandomWalk()),
    ],
    ids=["kalman", "ensemble", "adapted", "move"],
)
def test_no_flag_is_raised_on_data_from_the_model(method):
    model = Autoregression(0.9, 0.3)
    series = jax.vmap(lambda key: sj.simulate(model, 60, key=key)[1])(keys(40))
    healths = jax.jit(jax.vmap(lambda y, key: sj.filter(model, y, method, key=key).health.ok))(
        series, keys(40, 1)
    )
    assert healths.mean() >= (1 if not hasattr(method, "proposal") else 0.95)


@pytest.mark.slow
def test_smoothers_of_a_healthy_run_are_quiet_and_merged_lines_are_not():
    with warnings.catch_warnings(action="error"):
        assert sj.smooth(Autoregression(), Y, METHOD, key=KEY).health.ok
        assert sj.smooth(Autoregression(), Y, METHOD, key=KEY, lag=3).health.ok
    with pytest.warns(sj.WeightCollapseWarning, match="ancestors collapsed.*shorter lag"):
        sj.smooth(Autoregression(), np.concatenate([Y, Y[::-1]] * 4), METHOD, key=KEY, lag=300)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["move"])
@pytest.mark.parametrize(
    ("method", "flag"),
    [
        (sj.ParticleFilter(200, move=sj.kernels.HMC()), "collapsed"),
        (sj.BlockParticleFilter(200, blocks=64), "collapsed"),
    ],
    ids=["move", "block"],
)
def test_a_collapse_is_seen_behind_equal_weights(method, flag):
    model = sj.models.GaussianField.on_grid(64)
    with pytest.warns(sj.WeightCollapseWarning, match="weights collapsed"):
        result = sj.filter(model, sj.simulate(model, 10, key=KEY)[1], method, key=KEY)
    assert getattr(result.health, flag)


def test_few_particles_that_always_collapse_are_told():
    with pytest.warns(sj.WeightCollapseWarning):
        sj.filter(Autoregression(r=1e-6), Y, sj.ParticleFilter(30), key=KEY)


@pytest.mark.slow
def test_a_look_ahead_cannot_hide_the_collapse_of_the_ancestors():
    model, method = (
        sj.models.LocalLevel(np.full(40, 0.3), 1, 0, 1),
        sj.ParticleFilter(
            200,
            look_ahead=sj.proposals.linearised_look_ahead,
            proposal=sj.proposals.Linearised(),
            threshold=1,
        ),
    )
    with pytest.warns(sj.WeightCollapseWarning, match="ancestors collapsed"):
        result = sj.filter(model, sj.simulate(model, 10, key=KEY)[1], method, key=KEY)
    assert result.ess.min() > 199


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sequential_mcmc_shows_the_collapse_of_its_ancestors_on_pm10(data):
    y = np.sqrt(pd.read_csv(data / "pm10_germany_2005.csv", index_col=0).to_numpy())[:60]
    places = pd.read_csv(data / "pm10_germany_2005_stations.csv").iloc[:, 1:3].to_numpy()
    with pytest.warns(sj.WeightCollapseWarning, match="ancestors collapsed"):
        result = sj.filter(sj.models.GaussianField.from_data(places, y), y, sj.SequentialMCMC(200), key=KEY)
    assert result.diagnostics["start_ess"].min() > 100


@pytest.mark.slow
def test_a_default_initial_law_in_other_units_is_told():
    rng = np.random.default_rng(0)
    y = 1.5e6 + 1e4 * (np.cumsum(rng.normal(size=60)) + 2 * rng.normal(size=60))
    posterior = functools.partial(
        sj.sample_posterior,
        log_prior=lambda model: -jnp.log(model.state_variance),
        key=KEY,
        frozen="observation_variance",
    )
    for verb in (sj.filter, sj.smooth, sj.log_likelihood, sj.fit, posterior):
        with pytest.warns(sj.SmcjaxWarning) as caught:
            verb(sj.models.LocalLevel(1e8, 4e8), y, sj.Kalman())
        assert any(
            "contradict the initial law" in str(one.message) and one.filename == __file__ for one in caught
        )


def test_an_outlier_and_too_little_noise_are_told_apart():
    with pytest.warns(sj.ModelWarning, match="at step 7 lies"):
        sj.filter(Autoregression(), Y + 30 * (np.arange(50) == 7), sj.Kalman())
    with pytest.warns(sj.ModelWarning, match="on average"):
        sj.filter(Autoregression(1, 0.1, 0.1), Y, sj.Kalman())


class Lorenz96(sj.Model):
    def initial(self):
        return sj.Normal(jnp.full(40, 2.0), 3.5)

    def transition(self, x, u):
        def slope(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        first = slope(x)
        second = slope(x + 0.025 * first)
        third = slope(x + 0.025 * second)
        return sj.Normal(x + 0.05 / 6 * (first + 2 * second + 2 * third + slope(x + 0.05 * third)), 0)

    def observation(self, x, u):
        return sj.Normal(x, 1)


@pytest.mark.slow
def test_an_ensemble_that_loses_the_state_is_told():
    states, y = sj.simulate(Lorenz96(), 300, key=KEY)
    with pytest.warns(sj.ModelWarning, match="ensemble may have lost the state"):
        lost = sj.filter(Lorenz96(), y, sj.EnsembleKalman(24, inflation=1.06), key=KEY)
    assert np.std(lost.mean[100:] - states[100:]) > 2
    with warnings.catch_warnings(action="error"):
        sj.filter(Lorenz96(), y, sj.EnsembleKalman(200, inflation=1.06), key=KEY)


class Regression(sj.Model):
    width: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(jnp.zeros(2), self.width)

    def transition(self, x, u):
        return sj.Normal(x, 0)

    def observation(self, x, u):
        return sj.Normal(x[0] + u * x[1], 0.5)


def exact_regression(y, u, width):
    design = mpmath.matrix([[1, value] for value in u.tolist()])
    with mpmath.workdps(60):
        covariance, values = width**2 * design * design.T + mpmath.eye(len(y)) / 4, mpmath.matrix(y.tolist())
        distance = (values.T * mpmath.lu_solve(covariance, values))[0]
        return float(-(distance + mpmath.log(mpmath.det(2 * mpmath.pi * covariance))) / 2)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman"])
@pytest.mark.parametrize("method", [sj.Kalman(), sj.UnscentedKalman()], ids=["kalman", "unscented"])
def test_a_wide_start_with_badly_scaled_covariates_is_right_or_told(method):
    rng = np.random.default_rng(0)
    w = rng.normal(size=20)
    y = 3 + 2 * w + 0.5 * rng.normal(size=20)
    assert exact_regression(y, 1e6 + 1e4 * w, 1e3) == pytest.approx(-36.6318, abs=1e-4)
    if isinstance(method, sj.Kalman):
        assert sj.log_likelihood(Regression(1e3), y, method, inputs=1e6 + 1e4 * w) == pytest.approx(
            -36.6318, abs=0.02
        )
    silently_wrong, num_flagged_in_vain = [], 0
    for width, offset, spread in itertools.product([1, 1e3, 1e6, 1e9], [0, 1e3, 1e6, 1e9], [1, 1e-2, 1e-4]):
        u = (offset + spread * max(offset, 1) * w).astype(np.float32)
        result = jax.jit(sj.filter, static_argnums=2)(Regression(width), y, method, inputs=u)
        error = abs(result.log_likelihood - exact_regression(y, u, width))
        silently_wrong += [(width, offset, spread, float(error))] * bool(error > 0.3 and result.health.ok)
        num_flagged_in_vain += bool(error < 0.003 and result.health.lost_digits)
    assert not silently_wrong
    assert num_flagged_in_vain <= 8  # of 48
